"""The cells of a file's mesh, and how to find listed elements among them and their facets."""

from functools import cached_property

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type
from scipy.spatial import KDTree

from pdeopt.domain.formats.grid import Block, Grid, Kind
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices, Mask

_NODE_COUNTS = {
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 8, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 20, 27),
}


class Cells:
    """The distinct elements of a grid's highest dimension.

    A *slot* is an entity as one cell sees it: if a cell has n entities of a dimension, slot
    `c * n + k` is DOLFINx's local entity k of cell c. A *side* is the slot of a facet, so an inner
    facet is two sides.

    Attributes:
        points: All of the grid's, with three coordinates.
        nodes: In VTK's order.
        used: The points that belong to a cell.
    """

    def __init__(self, grid: Grid) -> None:
        if grid.points is None and (grid.blocks or grid.from_mesh):
            raise MeshError("it has no points. If it holds tags, pass it as tags= with its mesh")
        self.kind = _only_kind(grid)
        assert grid.points is not None
        self.points = in_space(grid.points)
        listed = np.concatenate([block.nodes for block in grid.of_dimension(grid.dim)])
        self.used = np.unique(listed)
        inside = self.used[0] >= 0 and self.used[-1] < len(self.points)
        if not inside or not np.isfinite(self.points[self.used]).all():
            raise MeshError("its cells refer to points that are missing or not finite")
        # Gmsh's format 2.2, for one, lists an element once for each group that it is in.
        self._corners = listed[:, : self.kind.corners]
        _, first, copy_of = np.unique(
            identities(self._corners), return_index=True, return_inverse=True
        )
        order = np.argsort(first)
        self.nodes = listed[first[order]]
        self._corners = self.nodes[:, : self.kind.corners]
        ends = np.cumsum([len(block.nodes) for block in grid.of_dimension(grid.dim)])
        rows = np.split(np.argsort(order)[copy_of], ends[:-1])
        self._own = {
            id(block): x for block, x in zip(grid.of_dimension(grid.dim), rows, strict=True)
        }

        corner_order = np.array(cell_perm_vtk(to_type(self.kind.shape), self.kind.corners))
        self._entities = [corner_order[x] for x in basix.topology(basix.CellType[self.kind.shape])]

    def slots(self, dim: int) -> tuple[int, int]:
        """The number of cells, and of each one's entities of this dimension."""
        return len(self.nodes), len(self._entities[dim])

    def point_rows(self, grid: Grid) -> Indices:
        """For each point of another grid, the point of this mesh at that place, or -1."""
        if grid.points is None:
            return np.arange(len(self.points))
        points, own = in_space(grid.points), self.points[self.used]
        # Either file may have been rounded to single precision.
        tolerance = 1e-6 * np.abs(own).max()
        if grid.points.shape[1] < 3:
            points[:, grid.points.shape[1] :] = own[0, grid.points.shape[1] :]
        elif not own[:, 2].any() and np.ptp(points[:, 2]) == 0:
            points[:, 2] = 0
        if np.array_equal(points, self.points):
            return np.arange(len(points))
        distance, nearest = self._tree.query(points)
        return np.where(distance <= tolerance, self.used[nearest], -1)

    def find_cells(self, block: Block, nodes: Indices) -> Indices:
        """The cell that each of the block's elements is, or -1. `nodes` are its renumbered ones."""
        if id(block) in self._own:
            return self._own[id(block)]
        if block.shape != self.kind.shape:
            return np.full(len(nodes), -1)
        corners = nodes[:, : self.kind.corners]
        if np.array_equal(corners, self._corners):
            return np.arange(len(nodes))
        identity = identities(np.vstack([self._corners, corners]))
        cell = np.full(len(identity), -1)
        cell[identity[: len(self.nodes)]] = np.arange(len(self.nodes))
        return cell[identity[len(self.nodes) :]]

    def find_sides(self, corners: Indices) -> Indices:
        """For each facet with these corners, its two sides. One that does not exist is -1."""
        if corners.shape[1] != self._entities[-2].shape[1]:
            return np.full((len(corners), 2), -1)
        sides, side_corners = self.slots_among(self.kind.dim - 1, corners[corners >= 0])
        identity = identities(np.vstack([side_corners, corners]))
        own, wanted = identity[: len(sides)], identity[len(sides) :]
        first, last = np.full(len(identity), np.iinfo(np.int64).max), np.full(len(identity), -1)
        np.minimum.at(first, own, sides)
        np.maximum.at(last, own, sides)
        return np.column_stack([np.where(first < last, first, -1), last])[wanted]

    def find_slots(self, dim: int, corners: Indices) -> Indices:
        """All slots of the entities with these corners."""
        slots, own = self.slots_among(dim, corners[corners >= 0])
        identity = identities(np.vstack([own, corners]))
        return slots[np.isin(identity[: len(slots)], identity[len(slots) :])]

    def slots_among(self, dim: int, points: Indices) -> tuple[Indices, Indices]:
        """The slots whose corners are in a set of points, and those corners."""
        marked = self._marked(points)[self._corners]
        slots = np.flatnonzero(marked[:, self._entities[dim]].all(axis=2))
        return slots, self.corners_of(dim, slots)

    def corners_of(self, dim: int, slots: Indices) -> Indices:
        """The corners of each slot."""
        cell, local = np.divmod(slots, len(self._entities[dim]))
        return self._corners[cell[:, None], self._entities[dim][local]]

    def vertices_among(self, points: Indices) -> Indices:
        """The given points that are corners of cells."""
        return points[self._marked(self._corners)[points]]

    def count_stray(self, points: Indices) -> int:
        """How many of a set's points are middle nodes in no cell that has two corners in it."""
        if self.kind.degree == 1:
            return 0
        held = self._marked(points)[self._corners].sum(axis=1) > 1
        middles = self.nodes[:, self.kind.corners :]
        return int((self._marked(middles) & ~self._marked(middles[held]))[np.unique(points)].sum())

    def cells_spanned(self, points: Indices) -> Indices:
        """The cells in a set of points, if the set consists of whole cells."""
        inside = np.flatnonzero(self._marked(points)[self._corners].all(axis=1))
        is_region = self._marked(self.nodes[inside])[np.intersect1d(points, self.used)].all()
        return inside if is_region else inside[:0]

    def sides_spanned(self, points: Indices) -> tuple[Indices, Indices]:
        """The boundary sides and the inner sides whose corners are in a set of points."""
        sides, corners = self.slots_among(self.kind.dim - 1, points)
        identity = identities(corners)
        outer = np.bincount(identity)[identity] == 1
        return sides[outer], sides[~outer]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points[self.used])

    def _marked(self, points: Indices) -> Mask:
        marked = np.zeros(len(self.points), dtype=bool)
        marked[points] = True
        return marked


def identities(rows: Indices) -> Indices:
    """A number for each row, the same for rows that hold the same nodes in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    result = np.zeros(len(rows), dtype=np.int64)
    result[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return result


def in_space(points: Array) -> Array:
    """The points, padded with zeros to three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _only_kind(grid: Grid) -> Kind:
    if grid.dim == 0:
        raise MeshError(
            "it has no cells. In Gmsh, put the volumes or surfaces into a physical group"
        )
    kind, *others = sorted({block.kind for block in grid.of_dimension(grid.dim)})
    if others:
        raise MeshError(
            f"it mixes {' and '.join(map(str, [kind, *others]))} elements. Mesh it with one type "
            "and order, such as tetrahedra alone, or apply Tetrahedralize in ParaView"
        )
    if kind.nodes not in _NODE_COUNTS.get(kind.shape, ()):
        raise MeshError(
            f"its {kind} elements are not supported. Use simplices, quadrilaterals or hexahedra, "
            "of first or second order"
        )
    return kind
