"""A DOLFINx mesh from arrays."""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.domain.partitioning import TAKES_GRAPH_PARTITIONER, partitioner
from pdeopt.parallel import Array, Indices
from pdeopt.signals import deferring_sigterm


@deferring_sigterm()
def build_mesh(
    comm: MPI.Comm,
    cells: Indices,
    element: Any,
    points: Array,
    ranks: graph.AdjacencyList | None = None,
) -> meshes.Mesh:
    """As `dolfinx.mesh.create_mesh`, but with ghosts by default. Collective.

    Args:
        ranks: For each cell, its owner and then those that have it as a ghost. Without them, a
            graph partitioner decides.
    """
    cells, points = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(points)
    ghosts, domain = meshes.GhostMode.shared_facet, ufl.Mesh(element)
    if TAKES_GRAPH_PARTITIONER:
        chosen = partitioner(comm) if ranks is None else {"partitioner": lambda *_: ranks}
        return meshes.create_mesh(comm, cells, domain, points, ghost_mode=ghosts, **chosen)

    share = partitioner(comm).get("partitioner") if ranks is None else lambda *_: ranks._cpp_object
    # Given a table, the binding first tries each row as an array, which quadruples the time.
    with suppress(AttributeError, TypeError):  # This shortcut is private, and may change.
        maps = [fem.coordinate_element(element.basix_element)._cpp_object]
        mesh = cpp.mesh.create_mesh(comm, [cells.ravel()], maps, points, share, 2)
        return meshes.Mesh(mesh, domain)
    return meshes.create_mesh(
        comm, cells.reshape(-1, element.basix_element.dim), domain, points, share
    )
