"""One mesh, with tags and fields, out of a mesh file and its files of tags."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from pdeopt.domain.formats.detection import blaming, read_grids
from pdeopt.domain.formats.grid import Block, Grid
from pdeopt.domain.loading import geometry
from pdeopt.domain.loading.cells import Cells
from pdeopt.domain.loading.groups import Groups, groups_of
from pdeopt.domain.tags import Label
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices


@dataclass(frozen=True)
class WholeMesh:
    """A mesh before it is distributed.

    Attributes:
        nodes: Of each cell, in DOLFINx's order.
        cell_values, facet_values: The tag value of each cell, and of each of its facets.
        cell_groups, facet_groups: The values that each number and name stands for.
    """

    shape: str
    degree: int
    points: Array
    nodes: Indices
    cell_values: Indices
    facet_values: Indices
    cell_groups: dict[Label, tuple[int, ...]]
    facet_groups: dict[Label, tuple[int, ...]]
    point_fields: dict[str, Array]
    cell_fields: dict[str, Array]


def load(path: Path, tag_paths: Sequence[Path]) -> WholeMesh:
    """Read and check the files. Those of tags replace the cell or facet tags of the mesh file."""
    with blaming(path, "mesh"):
        mesh, *others = read_grids(path)
        cells = Cells(mesh)
        own = _Marks(cells)
        own.add(mesh, np.arange(len(cells.points)))
        for grid in others:
            own.add(grid, cells.point_rows(grid), "it holds several meshes. Save each on its own")
    given = _Marks(cells, only_tags=True)
    for tag_path in tag_paths:
        with blaming(tag_path, "tags"):
            remedy = f"they were not made for the mesh {path}"
            found = [given.add(x, cells.point_rows(x), remedy) for x in read_grids(tag_path)]
            if not any(found):
                raise MeshError("it has no integer data on the mesh's cells or facets")
    if given.cell_groups.members:
        own.cell_groups = given.cell_groups
    if given.facet_groups.members:
        own.facet_groups = given.facet_groups
    with blaming(path, "mesh"):
        return own.whole_mesh()


class _Marks:
    """The tags and fields that grids put on a mesh."""

    def __init__(self, cells: Cells, only_tags: bool = False) -> None:
        self.cells = cells
        self.only_tags = only_tags
        self.cell_groups, self.facet_groups = Groups(), Groups()
        self.point_fields: dict[str, Array] = {}
        self.cell_fields: dict[str, Array] = {}

    def add(self, grid: Grid, point_rows: Indices, misfit: str | None = None) -> bool:
        """Take what the grid has, and tell whether there were tags.

        Elements that the mesh lacks are an error if `misfit` explains them, else skipped.
        """
        cells, dim, tagged = self.cells, self.cells.kind.dim, False
        if grid.dim > dim:
            raise MeshError(f"its cells have a higher dimension than the mesh's: {misfit}")
        for block in grid.of_dimension(dim):
            rows = cells.find_cells(block, _renumbered(block, point_rows))
            _check_found(rows, "cells", misfit)
            for tag, members in groups_of(block, self.only_tags).items():
                self.cell_groups.add(tag, rows[members])
                tagged = True
            _fill(self.cell_fields, block.data, rows, len(cells.nodes))
        for shape in sorted({block.shape for block in grid.of_dimension(dim - 1)}):
            blocks = [block for block in grid.of_dimension(dim - 1) if block.shape == shape]
            corners = [_renumbered(x, point_rows)[:, : x.kind.corners] for x in blocks]
            sides = cells.find_sides(np.concatenate(corners))
            _check_found(sides[:, 1], "facets", misfit)
            parts = np.split(sides, np.cumsum([len(x) for x in corners])[:-1])
            for block, part in zip(blocks, parts, strict=True):
                # Beside the cells, an array of floats is a field that covers the facets too.
                for tag, members in groups_of(block, self.only_tags or grid.dim < dim).items():
                    self.facet_groups.add(tag, part[members].ravel())
                    tagged = True
        for groups, of_dim in ((self.cell_groups, dim), (self.facet_groups, dim - 1)):
            groups.names |= {name: tag for (d, name), tag in grid.names.items() if d == of_dim}
        for name, points in grid.node_sets.items():
            rows = point_rows[points]
            self._add_node_set(name, rows[rows >= 0])
            tagged = True
        _fill(self.point_fields, grid.point_data, point_rows, len(cells.points))
        return tagged

    def whole_mesh(self) -> WholeMesh:
        cells, kind = self.cells, self.cells.kind
        nodes, (points, *point_fields) = geometry.completed(
            kind,
            np.searchsorted(cells.used, cells.nodes),
            [table[cells.used] for table in (cells.points, *self.point_fields.values())],
        )
        points = geometry.flattened(points, kind.dim)
        order = cell_perm_vtk(to_type(kind.shape), nodes.shape[1])
        nodes = np.ascontiguousarray(nodes[:, order], dtype=np.int64)
        geometry.check_cells(kind, nodes, points)
        cell_values, cell_groups = self.cell_groups.one_value_each(len(nodes))
        sides, facet_groups = self.facet_groups.one_value_each(len(nodes) * cells.sides_per_cell)

        def fields(names: dict[str, Array], tables: list[Array]) -> dict[str, Array]:
            return {x: _planar(t, points.shape[1]) for x, t in zip(names, tables, strict=True)}

        return WholeMesh(
            shape=kind.shape,
            degree=kind.degree,
            points=points,
            nodes=nodes,
            cell_values=cell_values,
            facet_values=sides.reshape(len(nodes), -1),
            cell_groups=cell_groups,
            facet_groups=facet_groups,
            point_fields=fields(self.point_fields, point_fields),
            cell_fields=fields(self.cell_fields, list(self.cell_fields.values())),
        )

    def _add_node_set(self, name: str, points: Indices) -> None:
        region = self.cells.cells_spanned(points)
        outer, inner = self.cells.sides_spanned(points)
        # Abaqus/CAE and Gmsh repeat a set of elements as a set of nodes with the same name.
        if self.facet_groups.has(name) or (len(region) and self.cell_groups.has(name)):
            return
        self.cell_groups.add_named(name, region)
        self.facet_groups.add_named(name, outer if len(outer) or len(region) else inner)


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


def _planar(values: Array, dim: int) -> Array:
    """Without the zeros that pad a vector to three components."""
    if values.shape[1] == 3 and not np.nan_to_num(values[:, dim:]).any():
        return values[:, :dim]
    return values
