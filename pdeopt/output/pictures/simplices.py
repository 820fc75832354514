"""Cells and facets of any shape as straight simplices, which are easy to cut and to draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.domain.domain import owned_cell_count
from pdeopt.parallel import Array, Indices

# Batches of this many simplices bound the memory that a fine mesh needs.
_BATCH = 50_000

# The edges between a simplex's corners, sorted by height, that a plane cuts: by the number of
# corners and the number below the plane, one list for each simplex of the section.
_SECTIONS = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Entities:
    """Cells, or one edge or face of each.

    Attributes:
        numbers: Of each entity within its cell.
    """

    dim: int
    cells: Indices
    numbers: Indices

    def __getitem__(self, chosen: np.ndarray) -> "Entities":
        return Entities(self.dim, self.cells[chosen], self.numbers[chosen])

    def __len__(self) -> int:
        return len(self.cells)


@dataclass(frozen=True)
class Simplices:
    """Simplices that each lie in one cell.

    Attributes:
        reference: The corners in the reference cell, with shape (simplices, corners, dimension).
        points: The corners in space, with shape (simplices, corners, 3).
    """

    cells: Indices
    reference: Array
    points: Array

    def cut(self, axis: int, level: float) -> "Simplices":
        """The section with a plane: segments from triangles, triangles from tetrahedra."""
        corners = self.points.shape[1]
        below = np.count_nonzero(self.points[..., axis] < level, axis=1)
        sections = []
        for count in range(1, corners):
            chosen = np.flatnonzero(below == count)[:, None]
            order = np.argsort(self.points[chosen[:, 0], :, axis], axis=1)
            points, reference = self.points[chosen, order], self.reference[chosen, order]
            for edges in _SECTIONS[corners, count]:
                start, end = np.transpose(edges)
                low, high = points[:, start, axis, None], points[:, end, axis, None]
                share = (level - low) / (high - low)
                cuts = (
                    x[:, start] + share * (x[:, end] - x[:, start]) for x in (reference, points)
                )
                sections.append(Simplices(self.cells[chosen[:, 0]], *cuts))
        return _joined(sections)


def owned_cells(mesh: Mesh) -> Entities:
    """This rank's own cells."""
    cells = np.arange(owned_cell_count(mesh))
    return Entities(mesh.topology.dim, cells, np.zeros_like(cells))


def facets_in_cells(mesh: Mesh, facets: Indices) -> Entities:
    """The facets, each in one of its cells. The connectivities must exist."""
    dim = mesh.topology.dim
    neighbours = mesh.topology.connectivity(dim - 1, dim)
    cells = neighbours.array[neighbours.offsets[facets]]
    sides = len(basix.topology(mesh.basix_cell())[-2])
    cell_facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
    return Entities(dim - 1, cells, (cell_facets[cells] == facets[:, None]).argmax(axis=1))


def entities_of(mesh: Mesh, cells: Indices, dim: int) -> Entities:
    """All edges or faces of the cells. Those that two cells share come twice."""
    count = len(basix.topology(mesh.basix_cell())[dim])
    return Entities(dim, np.repeat(cells, count), np.tile(np.arange(count), len(cells)))


def batches(mesh: Mesh, entities: Entities, splits: int) -> Iterator[Simplices]:
    """The entities as simplices, with each edge split into `splits`. At least one batch."""
    cell = mesh.basix_cell()
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    for number, vertices in enumerate(basix.topology(cell)[entities.dim]):
        corners = basix.geometry(cell)[vertices]
        is_simplex = len(vertices) == entities.dim + 1
        spanning = [k + 1 if is_simplex else 2**k for k in range(entities.dim)]
        pattern = _pattern(entities.dim, splits, is_simplex=is_simplex)
        reference = corners[0] + pattern @ (corners[spanning] - corners[0])
        basis = geometry.tabulate(0, reference.reshape(-1, corners.shape[1]))[0, :, :, 0]
        cells = entities.cells[entities.numbers == number]
        for batch in np.array_split(cells, len(cells) * len(pattern) // _BATCH + 1):
            points = basis @ mesh.geometry.x[mesh.geometry.dofmaps[0][batch]]
            yield Simplices(
                np.repeat(batch, len(pattern)),
                np.tile(reference, (len(batch), 1, 1)),
                points.reshape(-1, entities.dim + 1, 3),
            )


def subdivided(mesh: Mesh, entities: Entities, splits: int) -> Simplices:
    """The simplices of all `batches`, joined into one."""
    return _joined(list(batches(mesh, entities, splits)))


def _joined(parts: list[Simplices]) -> Simplices:
    return Simplices(
        np.concatenate([part.cells for part in parts]),
        np.concatenate([part.reference for part in parts]),
        np.concatenate([part.points for part in parts]),
    )


def _pattern(dim: int, splits: int, *, is_simplex: bool) -> Array:
    """Kuhn's triangulation of the unit cube or simplex, with shape (simplices, corners, dim)."""
    if dim == 0:
        return np.zeros((1, 1, 0))
    steps = np.tri(dim + 1, dim, -1)
    paths = np.array([steps[:, order] for order in permutations(range(dim))])
    origins = np.array(list(product(range(splits), repeat=dim)))[:, None, None]
    if not is_simplex:
        # Mirrored like this, neighbours split a warped face alike if `splits` is even.
        return (origins + np.where(origins % 2, 1 - paths, paths)).reshape(
            -1, dim + 1, dim
        ) / splits
    cube = (origins + paths).reshape(-1, dim + 1, dim) / splits
    descending = cube[(np.diff(cube.mean(axis=1)) < 0).all(axis=1)]
    return -np.diff(descending, append=0.0)
