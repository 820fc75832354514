"""A DOLFINx mesh from arrays."""

from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.parallel import Array, Indices


def build_mesh(
    comm: MPI.Comm, cells: Indices, element: Any, points: Array, partitioner: Any = None
) -> meshes.Mesh:
    """As `dolfinx.mesh.create_mesh`, but with ghosts by default. Collective."""
    if partitioner is None and comm.size > 1:
        partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)
    # Given a table, the binding first tries each row as an array, which quadruples the time.
    flat = [np.ascontiguousarray(cells, np.int64).ravel()]
    maps = [fem.coordinate_element(element.basix_element)._cpp_object]
    mesh = cpp.mesh.create_mesh(comm, flat, maps, np.ascontiguousarray(points), partitioner, 2)
    return meshes.Mesh(mesh, ufl.Mesh(element))
