"""How a reference cell is cut into children of half its size."""

from functools import cache

import basix
import numpy as np
from basix import CellType
from dolfinx.mesh import Mesh

from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

# The three ways to cut the octahedron that a tetrahedron's corners leave: by the diagonal from
# the middle of edge (a, b) to the middle of edge (c, d).
_DIAGONALS = np.array([(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)])


@cache
def child_shapes(cell: CellType) -> Array:
    """The vertices of every possible child in its parent's reference coordinates.

    The shape is (ways to cut × 2^dim children, vertices, dim).
    """
    vertices = np.asarray(basix.geometry(cell), dtype=np.float64)
    corners = [(vertices + vertex) / 2 for vertex in vertices]

    def midpoints(*edges: tuple[int, int]) -> Array:
        return np.array([(vertices[a] + vertices[b]) / 2 for a, b in edges])

    if cell in (CellType.interval, CellType.quadrilateral, CellType.hexahedron):
        return np.array(corners)
    if cell == CellType.triangle:
        return np.array([*corners, midpoints((1, 2), (0, 2), (0, 1))])
    if cell == CellType.tetrahedron:
        shapes = []
        for a, b, c, d in _DIAGONALS:
            ring = [(a, c), (a, d), (b, d), (b, c)]
            shapes += corners
            shapes += [midpoints((a, b), (c, d), ring[k - 1], ring[k]) for k in range(4)]
        return np.array(shapes)
    raise MeshError(f"A mesh of {cell.name} cells cannot be refined.")


def choose_children(cell: CellType, vertices: Array) -> Indices:
    """For cells with these vertex coordinates, their children's rows in `child_shapes`."""
    children = np.arange(2 ** (len(basix.topology(cell)) - 1))
    if cell != CellType.tetrahedron:
        return np.tile(children, (len(vertices), 1))
    # The shortest diagonal keeps the cells from flattening. Ties go to the one nearest to the
    # direction (1, 1, 1), so that a refined unit cube is the cube with twice as many cells a side.
    lengths = []
    for a, b, c, d in _DIAGONALS:
        diagonal = vertices[:, a] + vertices[:, b] - vertices[:, c] - vertices[:, d]
        lengths.append((diagonal**2).sum(axis=1) - 1e-6 * (diagonal @ (1.0, 1.01, 1.03)) ** 2)
    return np.asarray(len(children) * np.argmin(lengths, axis=0)[:, None] + children)


def in_parent(cell: CellType, shapes: Array, points: Array) -> Array:
    """Reference points of a child in its parent's coordinates, for each child shape."""
    return np.asarray(_vertex_functions(cell, points) @ shapes)


def parent_facets(cell: CellType, shapes: Array, dim: int = -2) -> Indices:
    """For each child shape and facet, the parent's facet that holds it, or -1 inside.

    With `dim`, the same for the entities of that dimension.
    """
    facets = np.array(basix.topology(cell)[dim])
    weights = _vertex_functions(cell, shapes.reshape(-1, shapes.shape[-1]))
    weights = weights.reshape(len(shapes), *2 * weights.shape[-1:])
    # By shape, the child's facet and the parent's: whether all vertices of one lie on the other.
    holds = np.isclose(weights[:, :, facets].sum(axis=-1), 1.0)[:, facets].all(axis=2)
    return np.where(holds.any(axis=-1), holds.argmax(axis=-1), -1).astype(np.int8)


def mapped(mesh: Mesh, points: Array, nodes: Array) -> Array:
    """Reference points in cells of the mesh's kind, given their nodes as (cells, nodes, 3)."""
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return np.asarray(exact(geometry.tabulate(0, points)[0, :, :, 0]) @ nodes)


def exact(basis: Array) -> Array:
    """Tabulated values without rounding errors, so that all cells around a point agree on it."""
    rounded = np.rint(64 * basis) / 64
    return np.where(np.abs(basis - rounded) < 1e-14, rounded, basis)


def _vertex_functions(cell: CellType, points: Array) -> Array:
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    return np.asarray(linear.tabulate(0, points))[0, :, :, 0]
