"""The unit interval, square and cube, with named sides."""

from numbers import Integral

import numpy as np
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.domain.domain import Domain
from pdeopt.errors import MeshError


def unit_interval(n: int, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1) in `n` cells, with the ends 1 "left" and 2 "right". Collective."""
    return _with_sides(meshes.create_unit_interval(comm, _cells_a_side(n)), "left right")


def unit_square(n: int, *, cell: str = "triangle", comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)² in `n` × `n` squares. Collective.

    `cell` is "triangle", with diagonals that rise to the right, or "quadrilateral". The sides are
    1 "left", 2 "right", 3 "bottom" and 4 "top".
    """
    n = _cells_a_side(n)
    mesh = meshes.create_unit_square(comm, n, n, _cell_type(cell, "triangle", "quadrilateral"))
    return _with_sides(mesh, "left right bottom top")


def unit_cube(n: int, *, cell: str = "tetrahedron", comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)³ in `n` × `n` × `n` cubes. Collective.

    `cell` is "tetrahedron" or "hexahedron". The sides are 1 "left" and 2 "right" in x, 3 "front"
    and 4 "back" in y, 5 "bottom" and 6 "top" in z.
    """
    n = _cells_a_side(n)
    mesh = meshes.create_unit_cube(comm, n, n, n, _cell_type(cell, "tetrahedron", "hexahedron"))
    return _with_sides(mesh, "left right front back bottom top")


def _cells_a_side(n: object) -> int:
    if not isinstance(n, Integral) or int(n) < 1:
        raise MeshError(f"The number of cells must be a positive integer, not {n!r}.")
    return int(n)


def _cell_type(name: str, *known: str) -> meshes.CellType:
    if name not in known:
        raise MeshError(f"cell must be {' or '.join(map(repr, known))}, not {name!r}.")
    return meshes.to_type(name)


def _with_sides(mesh: meshes.Mesh, names: str) -> Domain:
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = meshes.exterior_facet_indices(mesh.topology)
    middle = meshes.compute_midpoints(mesh, dim, facets)[:, : dim + 1]
    distances = np.abs(middle[:, :, None] - (0.0, 1.0)).reshape(len(facets), 2 * (dim + 1))
    sides = meshes.meshtags(mesh, dim, facets, (distances.argmin(axis=1) + 1).astype(np.int32))
    return Domain(mesh, None, sides, {name: tag for tag, name in enumerate(names.split(), 1)})
