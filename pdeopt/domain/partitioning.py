"""Which rank gets which cell of a new mesh.

The graph partitioners are made for large graphs. ParMETIS fails if a rank's cells have no
neighbours, and it leaves ranks empty that could have had a cell.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import graph
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdeopt.parallel import Indices, count, offset

# Below this many cells a rank, the cut does not matter, and each rank can hold the whole graph.
_FEW_CELLS = 16
# After DOLFINx 0.11, a mesh takes the partitioner of a graph as it is.
TAKES_GRAPH_PARTITIONER = "ghost_mode" in inspect.signature(meshes.create_mesh).parameters


def partitioner(comm: MPI.Comm) -> dict[str, Callable[..., Any]]:
    """The keyword that makes DOLFINx share a mesh of any size, with ghosts across facets."""
    if comm.size == 1:
        return {}
    if TAKES_GRAPH_PARTITIONER:
        return {"partitioner": _partition}
    ghosts = meshes.GhostMode.shared_facet
    return {"partitioner": meshes.create_cell_partitioner(_partition, ghosts, 2)}


def _partition(comm: MPI.Comm, parts: int, neighbours: Any, *settings: Any) -> Any:
    """For each cell, its owner and then the ranks that have it as a ghost. Collective."""
    degrees = np.diff(neighbours.offsets)
    is_small = comm.allreduce(len(degrees)) < _FEW_CELLS * parts
    if not count(comm, is_small or (len(degrees) > 0 and not degrees.any())):
        return graph.partitioner()(comm, parts, neighbours, *settings)
    owners = _bands(comm, parts, degrees, neighbours.array)
    cells = np.arange(len(degrees))
    own = owners[cells + offset(comm, len(cells))]
    pairs = np.column_stack([np.repeat(cells, degrees), owners[neighbours.array]])
    ghosts = np.unique(pairs[pairs[:, 1] != own[pairs[:, 0]]], axis=0)
    ranks = destinations(own, ghosts)
    return ranks if TAKES_GRAPH_PARTITIONER else ranks._cpp_object


def _bands(comm: MPI.Comm, parts: int, degrees: Indices, neighbours: Indices) -> Indices:
    """The owners of all ranks' cells: equal stretches of an order that keeps neighbours close."""
    starts = np.append(0, np.concatenate(comm.allgather(degrees)).cumsum())
    columns, size = np.concatenate(comm.allgather(np.array(neighbours))), len(starts) - 1
    owners = np.empty(size, np.int32)
    if size:
        links = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (size, size))
        owners[reverse_cuthill_mckee(links, symmetric_mode=True)] = np.arange(size) * parts // size
    return owners


def destinations(owners: Indices, ghosts: Indices) -> graph.AdjacencyList:
    """Each cell's owner and then its other ranks, which `ghosts` has as rows (cell, rank)."""
    cells, ranks = np.append(np.arange(len(owners)), ghosts[:, 0]), np.append(owners, ghosts[:, 1])
    order = np.argsort(cells, kind="stable")
    offsets = np.searchsorted(cells[order], np.arange(len(owners) + 1))
    return graph.adjacencylist(ranks[order].astype(np.int32), offsets.astype(np.int32))
