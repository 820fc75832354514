"""The built-in domains, with named sides."""

from collections.abc import Callable
from numbers import Integral, Real

import basix.ufl
import numpy as np
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.capacity import shortage
from pdeopt.domain.building import build_mesh
from pdeopt.domain.domain import Domain, curved
from pdeopt.domain.partitioning import partitioner
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices, Mask
from pdeopt.signals import deferring_sigterm

# The least that DOLFINx takes at its peak while it builds a mesh.
_BYTES_A_NODE = {1: 100, 2: 300, 3: 400}


def unit_interval(n: int, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1) in `n` cells, with the ends 1 "left" and 2 "right". Collective."""
    mesh = _generated(meshes.create_unit_interval, comm, _cells_a_side(comm, n, 1))
    return _with_sides(mesh, "left right")


def unit_square(n: int, *, cell: str = "triangle", comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)² in `n` × `n` squares. Collective.

    `cell` is "triangle", with diagonals that rise to the right, or "quadrilateral". The sides are
    1 "left", 2 "right", 3 "bottom" and 4 "top".
    """
    n = _cells_a_side(comm, n, 2)
    kind = _cell_type(cell, "triangle", "quadrilateral")
    mesh = _generated(meshes.create_unit_square, comm, n, n, kind)
    return _with_sides(mesh, "left right bottom top")


def unit_cube(n: int, *, cell: str = "tetrahedron", comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(0, 1)³ in `n` × `n` × `n` cubes. Collective.

    `cell` is "tetrahedron" or "hexahedron". The sides are 1 "left" and 2 "right" in x, 3 "front"
    and 4 "back" in y, 5 "bottom" and 6 "top" in z.
    """
    n = _cells_a_side(comm, n, 3)
    kind = _cell_type(cell, "tetrahedron", "hexahedron")
    mesh = _generated(meshes.create_unit_cube, comm, n, n, n, kind)
    return _with_sides(mesh, "left right front back bottom top")


def disc(n: int, *, radius: float = 1.0, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The disc around the origin, in `n` rings of triangles. Collective.

    Its boundary is 1 "rim". Refinement puts new boundary nodes on the circle.
    """
    n = _cells_a_side(comm, n, 2)
    if not isinstance(radius, Real) or not 0 < radius < np.inf:
        raise MeshError(f"The radius must be a positive number, not {radius!r}.")

    def ring(x: Array) -> Array:
        return np.maximum(np.abs(x).max(axis=-1), np.abs(x[..., 0] - x[..., 1]))

    def rounded(x: Array) -> Array:
        hexagon = x @ np.array([(1.0, 0.0), (-0.5, 0.75**0.5)])
        lengths = np.maximum(np.linalg.norm(hexagon, axis=1), 0.5)
        return np.asarray(hexagon * (radius / n * ring(x) / lengths)[:, None])

    mesh = _part_of_lattice(comm, n, lambda middle: ring(middle) < n, rounded)
    domain = _tagged(mesh, "rim", lambda middle: np.zeros(len(middle), int))
    return curved(domain, lambda x: radius * x / np.linalg.norm(x, axis=1, keepdims=True))


def l_shape(n: int, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """(-1, 1)² without its lower right quarter, in triangles of width 1/`n`. Collective.

    The two sides that meet at the origin are 1 "notch", and the others 2 "outer".
    """
    n = _cells_a_side(comm, n, 2)
    mesh = _part_of_lattice(comm, n, lambda x: (x[:, 0] < 0) | (x[:, 1] > 0), lambda x: x / n)
    return _tagged(mesh, "notch outer", lambda x: 1 * np.isclose(np.abs(x).max(axis=1), 1, 1e-12))


@deferring_sigterm()
def _generated(create: Callable[..., meshes.Mesh], comm: MPI.Comm, *shape: object) -> meshes.Mesh:
    return create(comm, *shape, **partitioner(comm))


def _part_of_lattice(
    comm: MPI.Intracomm, n: int, keeps: Callable[[Array], Mask], place: Callable[[Array], Array]
) -> meshes.Mesh:
    """The triangles of (-n, n)² whose midpoints are kept, with their nodes put in place."""
    side = 2 * n + 1 if comm.rank == 0 else 0
    points = np.indices((side, side)).reshape(2, -1).T - float(n)
    corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1, 1)
    cells = (corners + np.array([(0, side, side + 1), (0, 1, side + 1)])).reshape(-1, 3)
    used, cells = np.unique(cells[keeps(points[cells].mean(axis=1))], return_inverse=True)
    geometry = basix.ufl.element("P", "triangle", 1, shape=(2,))
    return build_mesh(comm, cells, geometry, place(points[used]))


def _cells_a_side(comm: MPI.Comm, n: object, dim: int) -> int:
    if not isinstance(n, Integral) or int(n) < 1:
        raise MeshError(f"The number of cells must be a positive integer, not {n!r}.")
    nodes = float(min(int(n), 10**50)) ** dim
    if lack := shortage(comm, entries=2**dim * nodes, rows=0, memory=_BYTES_A_NODE[dim] * nodes):
        raise MeshError(f"A mesh with {n} cells a side is too large. {lack}")
    return int(n)


def _cell_type(name: str, *known: str) -> meshes.CellType:
    if name not in known:
        raise MeshError(f"cell must be {' or '.join(map(repr, known))}, not {name!r}.")
    return meshes.to_type(name)


def _with_sides(mesh: meshes.Mesh, names: str) -> Domain:
    def side(middle: Array) -> Indices:
        distances = np.abs(middle[:, :, None] - (0.0, 1.0))
        return distances.reshape(len(middle), 2 * mesh.topology.dim).argmin(axis=1)

    return _tagged(mesh, names, side)


def _tagged(mesh: meshes.Mesh, names: str, side: Callable[[Array], Indices]) -> Domain:
    """Tag the mesh's boundary. `side` maps the midpoints of its facets to positions in `names`."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = meshes.exterior_facet_indices(mesh.topology)
    middle = meshes.compute_midpoints(mesh, dim, facets)[:, : dim + 1]
    sides = meshes.meshtags(mesh, dim, facets, (side(middle) + 1).astype(np.int32))
    return Domain(mesh, None, sides, {name: tag for tag, name in enumerate(names.split(), 1)})
