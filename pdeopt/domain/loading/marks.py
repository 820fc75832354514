"""The tags and fields that the grids of files put on a mesh."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid
from pdeopt.domain.loading.cells import Cells
from pdeopt.domain.loading.groups import Groups, groups_of, node_sets_of
from pdeopt.domain.loading.point_sets import PointSets
from pdeopt.domain.loading.splitting import halves
from pdeopt.domain.tags import Label
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices


class Marks:
    """The tags, sets of points and fields that have been read for a mesh so far."""

    def __init__(self, cells: Cells, only_tags: bool = False) -> None:
        self.cells = cells
        self.only_tags = only_tags
        self.cell_groups, self.facet_groups, self.point_sets = Groups(), Groups(), PointSets()
        self.point_fields: dict[str, Array] = {}
        self.cell_fields: dict[str, Array] = {}
        self.notices: list[str] = []

    def add(self, grid: Grid, point_rows: Indices | None, misfit: str | None = None) -> bool:
        """Take the grid's tags and fields, and tell whether there were tags.

        Without `point_rows`, points are matched by position. Cells and facets that the mesh lacks
        are an error if `misfit` explains them, else skipped.
        """
        dim = self.cells.kind.dim
        if grid.dim > dim:
            raise MeshError(f"its cells have a higher dimension than the mesh's: {misfit}")
        if point_rows is None:
            point_rows = self.cells.point_rows(grid)
        tagged = self._add_cells(grid, point_rows, misfit)
        tagged |= self._add_facets(grid, point_rows, misfit)
        for groups, of_dim in ((self.cell_groups, dim), (self.facet_groups, dim - 1)):
            groups.names |= {name: tags for (d, name), tags in grid.names.items() if d == of_dim}
        for lower in range(dim - 1):
            tagged |= self._add_edges_or_points(grid, point_rows, lower)
        node_sets = node_sets_of(grid)
        self.facet_groups.reserved |= {label for label in node_sets if isinstance(label, int)}
        for label, points in node_sets.items():
            rows = point_rows[points]
            self._add_node_set(label, rows[rows >= 0])
            tagged = True
        _fill(self.point_fields, grid.point_data, point_rows, len(self.cells.points))
        self.notices += grid.notices
        return tagged

    def replace_tags(self, other: "Marks") -> None:
        """Take the other's cell tags and facet tags where it has any, and its sets of points."""
        if other.cell_groups.members:
            self.cell_groups = other.cell_groups
        if other.facet_groups.members:
            self.facet_groups = other.facet_groups
        self.point_sets.update(other.point_sets)
        self.notices += other.notices

    def _add_cells(self, grid: Grid, point_rows: Indices, misfit: str | None) -> bool:
        cells, tagged = self.cells, False
        for block in grid.of_dimension(cells.kind.dim):
            nodes = _renumbered(block, point_rows)
            if (block.shape, cells.kind.shape) == ("quadrilateral", "triangle"):
                block = halves(replace(block, nodes=nodes[:, :4]), cells.points)
                nodes = block.nodes
            rows = cells.find_cells(block, nodes)
            _check_found(rows, "cells", misfit)
            for tag, members in groups_of(block, self.only_tags).items():
                self.cell_groups.add(tag, rows[members])
                tagged = True
            _fill(self.cell_fields, block.data, rows, len(cells.nodes))
        return tagged

    def _add_facets(self, grid: Grid, point_rows: Indices, misfit: str | None) -> bool:
        dim, tagged = self.cells.kind.dim, False
        for shape in sorted({block.shape for block in grid.of_dimension(dim - 1)}):
            blocks = [block for block in grid.of_dimension(dim - 1) if block.shape == shape]
            corners = [_renumbered(x, point_rows)[:, : x.kind.corners] for x in blocks]
            sides = self.cells.find_sides(np.concatenate(corners))
            _check_found(sides[:, 1], "facets", misfit)
            parts = np.split(sides, np.cumsum([len(x) for x in corners])[:-1])
            for block, part in zip(blocks, parts, strict=True):
                # Beside the cells, an array of floats is a field that covers the facets too.
                for tag, members in groups_of(block, self.only_tags or grid.dim < dim).items():
                    self.facet_groups.add(tag, part[members].ravel())
                    tagged = True
        return tagged

    def _add_edges_or_points(self, grid: Grid, point_rows: Indices, dim: int) -> bool:
        corners: dict[Label, list[Indices]] = defaultdict(list)
        for block in grid.of_dimension(dim):
            for tag, members in groups_of(block, self.only_tags).items():
                names = [name for (d, name), tags in grid.names.items() if d == dim and tag in tags]
                labels: list[Label] = [tag, *names]
                for label in labels:
                    corners[label].append(_renumbered(block, point_rows)[members, : dim + 1])
        for label, parts in corners.items():
            self.point_sets.add_group(label, dim, self.cells.find_slots(dim, np.vstack(parts)))
        return bool(corners)

    def _add_node_set(self, label: Label, points: Indices) -> None:
        cells, dim = self.cells, self.cells.kind.dim
        region = cells.cells_spanned(points)
        outer, inner = cells.sides_spanned(points)
        sides = outer if len(outer) or len(region) else inner
        loose = np.setdiff1d(cells.vertices_among(points), cells.corners_of(dim - 1, sides))
        if stray := cells.count_stray(points):
            self.notices.append(
                f"the node set {label!r} loses {stray} of its nodes, which are neither corners of "
                "cells nor between two corners in the set"
            )
        if isinstance(label, str):
            # Abaqus/CAE and Gmsh repeat a set of elements as a set of nodes with the same name.
            if self.facet_groups.has(label) or (len(region) and self.cell_groups.has(label)):
                return
            self.cell_groups.add_named(label, region)
            self.facet_groups.add_named(label, sides)
            if not len(loose):
                return
        slots = {dim: region, dim - 1: sides}
        for lower in range(dim if len(loose) and not len(region) else 0):
            found, corners = cells.slots_among(lower, points)
            found = found[np.isin(corners, loose).any(axis=1)]
            slots[lower] = np.append(slots.get(lower, found[:0]), found)
        self.point_sets.add_nodes(label, slots)


def _renumbered(block: Block, point_rows: Indices) -> Indices:
    if block.nodes.min() < 0 or block.nodes.max() >= len(point_rows):
        raise MeshError(f"its {block.shape} elements refer to points that are missing")
    return point_rows[block.nodes]


def _check_found(rows: Indices, what: str, misfit: str | None) -> None:
    if misfit and (rows < 0).any():
        raise MeshError(
            f"{(rows < 0).sum()} of {len(rows)} listed {what} are not in the mesh: {misfit}"
        )


def _fill(fields: dict[str, Array], data: dict[str, Array], rows: Indices, count: int) -> None:
    """Copy values into the fields, which are NaN where the file gives none."""
    for name, values in data.items():
        if name not in fields:
            fields[name] = np.full((count, values.shape[1]), np.nan)
        given = (rows >= 0) & ~np.isnan(values).all(axis=1)
        fields[name][rows[given]] = values[given]
