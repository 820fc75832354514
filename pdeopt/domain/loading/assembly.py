"""One mesh, with tags and fields, out of a mesh file and its files of tags."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from pdeopt.domain.formats.detection import blaming, companions, read_grids
from pdeopt.domain.formats.grid import Grid
from pdeopt.domain.loading import geometry
from pdeopt.domain.loading.cells import Cells
from pdeopt.domain.loading.conformity import check_conforming
from pdeopt.domain.loading.groups import Tagging
from pdeopt.domain.loading.marks import Marks
from pdeopt.domain.loading.middles import with_own_middles
from pdeopt.domain.loading.splitting import without_mixed_cells
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices


@dataclass(frozen=True)
class WholeMesh:
    """A mesh before it is distributed.

    Attributes:
        nodes: Of each cell, in DOLFINx's order.
        point_sets: The entities of each dimension that the sets of points consist of.
        notices: What the user should know about the files.
    """

    shape: str
    degree: int
    points: Array
    nodes: Indices
    cell_tags: Tagging
    facet_tags: Tagging
    point_sets: list[Tagging]
    point_fields: dict[str, Array]
    cell_fields: dict[str, Array]
    notices: list[str]


def load(path: Path, tag_paths: Sequence[Path]) -> WholeMesh:
    """Read and check the files. Files of tags replace the mesh file's cell or facet tags."""
    with blaming(path, "mesh"):
        listed, *others = read_grids(path)
        mesh = without_mixed_cells(listed)
        cells = Cells(mesh)
        own = Marks(cells)
        own.add(mesh, np.arange(len(cells.points)))
        for grid in others:
            own.add(grid.on(listed), None, "it holds several meshes. Save each on its own")
    for paths in ([x for x in companions(path) if x not in tag_paths], tag_paths):
        own.replace_tags(_tags_in(paths, path, listed, cells))
    with blaming(path, "mesh"):
        return _whole_mesh(own, path)


def _tags_in(paths: Sequence[Path], mesh_path: Path, mesh: Grid, cells: Cells) -> Marks:
    marks = Marks(cells, only_tags=True)
    remedy = f"they were not made for the mesh {mesh_path}"
    for path in paths:
        with blaming(path, "tags"):
            found = [marks.add(grid.on(mesh), None, remedy) for grid in read_grids(path)]
            if not any(found):
                raise MeshError("it has no integer data on the mesh's cells, facets or points")
    return marks


def _whole_mesh(marks: Marks, path: Path) -> WholeMesh:
    cells, kind = marks.cells, marks.cells.kind
    nodes, (points, *point_fields) = geometry.completed(
        kind,
        np.searchsorted(cells.used, cells.nodes),
        [table[cells.used] for table in (cells.points, *marks.point_fields.values())],
    )
    points = geometry.flattened(points, kind.dim)
    order = cell_perm_vtk(to_type(kind.shape), nodes.shape[1])
    nodes = np.ascontiguousarray(nodes[:, order], dtype=np.int64)
    geometry.check_cells(kind, nodes, points)
    notices = marks.notices + check_conforming(kind, nodes, points)
    nodes, rows = with_own_middles(kind, nodes, points)
    points, point_fields = points[rows], [table[rows] for table in point_fields]
    cell_tags = marks.cell_groups.tagging(kind.dim, cells.slots(kind.dim))
    facet_tags = marks.facet_groups.tagging(kind.dim - 1, cells.slots(kind.dim - 1))

    def fields(names: dict[str, Array], tables: list[Array]) -> dict[str, Array]:
        return {x: _planar(t, points.shape[1]) for x, t in zip(names, tables, strict=True)}

    return WholeMesh(
        shape=kind.shape,
        degree=kind.degree,
        points=points,
        nodes=nodes,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        point_sets=marks.point_sets.taggings(cells, cell_tags, facet_tags),
        point_fields=fields(marks.point_fields, point_fields),
        cell_fields=fields(marks.cell_fields, list(marks.cell_fields.values())),
        notices=[f"In the mesh {path}, {notice}." for notice in dict.fromkeys(notices)],
    )


def _planar(values: Array, dim: int) -> Array:
    """The values without the zeros that pad a vector to three components."""
    if values.shape[1] == 3 and not np.nan_to_num(values[:, dim:]).any():
        return values[:, :dim]
    return values
