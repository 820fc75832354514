"""A mesh of triangles and quadrilaterals as one of triangles, because DOLFINx takes one type."""

from dataclasses import replace

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid, Kind
from pdeopt.domain.loading import geometry
from pdeopt.domain.loading.cells import in_space
from pdeopt.parallel import Array, Mask

# The two triangles along the diagonal 0-2, and along 1-3. Node 8 is the centre.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


def without_mixed_cells(grid: Grid) -> Grid:
    """The grid with its quadrilaterals split, if it has triangles too."""
    blocks = grid.of_dimension(2)
    quadrilaterals = [x for x in blocks if x.shape == "quadrilateral" and x.kind.nodes in (4, 8, 9)]
    if grid.dim != 2 or grid.points is None or not quadrilaterals:
        return grid
    # Some programs write a triangle as a quadrilateral with a repeated node.
    is_mixed = any(x.shape == "triangle" or _is_collapsed(x).any() for x in blocks)
    inside = all(0 <= x.nodes.min() <= x.nodes.max() < len(grid.points) for x in blocks)
    if not is_mixed or not inside or len({x.kind.degree for x in blocks}) > 1:
        return grid

    tables, split = [grid.points, *grid.point_data.values()], {}
    for block in quadrilaterals:
        nodes, tables = geometry.completed(block.kind, block.nodes, tables)
        split[id(block)] = halves(replace(block, nodes=nodes), in_space(grid.points))
    count = sum(int((~_is_collapsed(x)).sum()) for x in quadrilaterals)
    notice = (
        "triangles and quadrilaterals are mixed, so each quadrilateral "
        f"({count:,} in all) was split into two triangles"
    )
    return replace(
        grid,
        points=tables[0],
        point_data=dict(zip(grid.point_data, tables[1:], strict=True)),
        blocks=[split.get(id(block), block) for block in grid.blocks],
        notices=grid.notices + [notice] * bool(count),
    )


def halves(block: Block, points: Array) -> Block:
    """Quadrilaterals of 4 or 9 nodes as triangles, with their groups and data.

    The diagonal does not depend on the order of the nodes, so a file of tags is split alike.
    """
    corners = block.nodes[:, :4]
    edges = np.roll(points[corners], -1, axis=1) - points[corners]
    before = -np.roll(edges, 1, axis=1)
    turns = np.cross(edges, before)
    sines = np.linalg.norm(turns, axis=2) * np.sign((turns * turns.sum(1)[:, None]).sum(axis=2))
    angles = np.arctan2(sines, (edges * before).sum(axis=2)) % (2 * np.pi)
    # Delaunay's choice: it cuts the wider pair of angles, and so any re-entrant corner.
    excess = angles @ (-1.0, 1.0, -1.0, 1.0)
    diagonal = np.where(np.abs(excess) > 1e-6, excess > 0, corners.argmin(axis=1) % 2)
    local = _HALVES[diagonal, :, : 3 if block.kind == Kind("quadrilateral", 4) else 6]
    triangles = block.nodes[np.arange(len(corners))[:, None, None], local]

    if block.kind.degree == 1:
        rows = np.flatnonzero(_is_collapsed(block))
        distinct = corners[rows][corners[rows] != np.roll(corners[rows], 1, axis=1)]
        triangles[rows] = distinct.reshape(-1, 1, 3)
    # A collapsed one is then listed twice, which counts once.
    return Block(
        "triangle",
        triangles.reshape(2 * len(corners), -1),
        {tag: np.append(2 * rows, 2 * rows + 1) for tag, rows in block.groups.items()},
        {name: np.repeat(values, 2, axis=0) for name, values in block.data.items()},
    )


def _is_collapsed(block: Block) -> Mask:
    """Whether each element is of first order, with just one edge of no length."""
    repeats = (block.nodes == np.roll(block.nodes, 1, axis=1)).sum(axis=1)
    return np.asarray((repeats == 1) & (block.kind.degree == 1))
