"""A DOLFINx mesh from arrays."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as meshes
from mpi4py import MPI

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
    if "ghost_mode" in inspect.signature(meshes.create_mesh).parameters:  # After DOLFINx 0.11.
        chosen = {} if ranks is None else {"partitioner": lambda *_: ranks}
        return meshes.create_mesh(comm, cells, domain, points, ghost_mode=ghosts, **chosen)

    partitioner = None
    if ranks is not None:
        partitioner = lambda *_: ranks._cpp_object  # noqa: E731
    elif comm.size > 1:
        partitioner = meshes.create_cell_partitioner(ghosts, 2)
    # Given a table, the binding first tries each row as an array, which quadruples the time.
    with suppress(AttributeError, TypeError):  # This shortcut is private, and may change.
        maps = [fem.coordinate_element(element.basix_element)._cpp_object]
        mesh = cpp.mesh.create_mesh(comm, [cells.ravel()], maps, points, partitioner, 2)
        return meshes.Mesh(mesh, domain)
    return meshes.create_mesh(
        comm, cells.reshape(-1, element.basix_element.dim), domain, points, partitioner
    )
