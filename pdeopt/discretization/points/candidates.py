"""Pairs of a point and a cell that may hold it, in batches that take little memory."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from pdeopt.domain.domain import owned_cell_count
from pdeopt.parallel import Array, Indices

_BATCH = 2**14
# Points for each search of the tree. Thin slanted cells give hundreds of pairs for each of them.
_FEWEST_POINTS, _MOST_POINTS = 16, 2**12
# Between its nodes, a curved cell bulges by less than this multiple of what it does at them.
_OVERSHOOT = 4.0


def candidates(mesh: Mesh, points: Array, tolerance: float) -> Iterator[tuple[Indices, Indices]]:
    """Owned cells, and the rows of the points that lie in their bounding boxes.

    The boxes include all that lies outside a cell by the share `tolerance` of it.
    """
    cells, margins = _cells_in_line(mesh, points, tolerance)
    # A tree has one margin, and that of a large cell would cover many small ones.
    classes = np.frexp(margins)[1] // 3
    for chosen in (classes == number for number in np.unique(classes)):
        padding = float(margins[chosen].max())
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=cells[chosen])
        yield from _collisions(tree, points)


def nodes_of(mesh: Mesh, cells: Indices) -> Array:
    """The coordinates of the cells' nodes, with shape (cells, nodes, dimension)."""
    nodes = mesh.geometry.x.take(mesh.geometry.dofmaps[0].take(cells, axis=0), axis=0)
    return np.asarray(nodes[..., : mesh.geometry.dim])


def _cells_in_line(mesh: Mesh, points: Array, tolerance: float) -> tuple[Indices, Array]:
    """The cells that span some point's coordinate on every axis, and the margins of their boxes.

    A few points in a large mesh then need only a small tree.
    """
    axes = [np.append(np.sort(coordinates), np.inf) for coordinates in points.T]
    count, found = owned_cell_count(mesh), [(np.zeros(0, np.int32), np.zeros(0))]
    for first in range(0, count, _BATCH):
        cells = np.arange(first, min(first + _BATCH, count), dtype=np.int32)
        nodes = np.ascontiguousarray(nodes_of(mesh, cells).T)
        lower, upper = nodes.min(axis=1), nodes.max(axis=1)
        margins = 4 * tolerance * (upper - lower).sum(axis=0) + _bulges(mesh, nodes)
        is_kept = np.ones(len(cells), bool)
        for axis, low, high in zip(axes, lower - margins, upper + margins, strict=True):
            is_kept &= axis[np.searchsorted(axis[:-1], low)] <= high
        found.append((cells[is_kept], margins[is_kept]))
    return np.concatenate([c for c, _ in found]), np.concatenate([m for _, m in found])


def _bulges(mesh: Mesh, nodes: Array) -> Array | float:
    """How far cells may reach beyond the straight ones. The shape is (axes, nodes, cells)."""
    if mesh.geometry.cmaps[0].degree == 1:
        return 0.0
    places = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    straight = linear.tabulate(0, places)[0, ..., 0] @ nodes[:, : linear.dim]
    return np.asarray(_OVERSHOOT * np.abs(nodes - straight).max(axis=(0, 1)))


def _collisions(tree: Any, points: Array) -> Iterator[tuple[Indices, Indices]]:
    first, count = 0, _FEWEST_POINTS
    while len(batch := points[first : first + count]):
        in_space = np.zeros((len(batch), 3))
        in_space[:, : batch.shape[1]] = batch
        hits = geometry.compute_collisions_points(tree, in_space)
        cells, offsets = hits.array, hits.offsets
        for start in range(0, len(cells), _BATCH):
            pairs = np.arange(start, min(start + _BATCH, len(cells)))
            yield cells[pairs], first + np.searchsorted(offsets, pairs, side="right") - 1
        first += count
        is_crowded = len(cells) > 8 * _BATCH
        count = max(count // 2, _FEWEST_POINTS) if is_crowded else min(2 * count, _MOST_POINTS)
