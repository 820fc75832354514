"""Fields reduced to what a picture can show, so that rank 0 never holds a whole fine mesh."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from pdeopt.discretization.spaces import numbering
from pdeopt.output.field import Field
from pdeopt.output.pictures import simplices, views
from pdeopt.output.pictures.nodal import Nodal, scalar_values
from pdeopt.output.pictures.peaks import column_extremes, largest_in_each, node_peaks
from pdeopt.output.pictures.raster import Raster, basis_at
from pdeopt.output.pictures.samples import (
    Curve,
    Image,
    Numbers,
    Sample,
    Strokes,
    Wireframe,
    finite_range,
)
from pdeopt.output.pictures.simplices import Entities, Simplices
from pdeopt.output.pictures.slicing import Slicer
from pdeopt.output.pictures.support import is_pointwise
from pdeopt.output.pictures.views import View
from pdeopt.parallel import Array, Indices

# About this many straight pieces make up a line.
_PIECES = 1500
# More cells than this would be a black area.
_MOST_CELLS = 250_000
_NO_SEGMENTS: Array = np.empty((0, 2, 3))


class Sampler:
    """Samples fields on one mesh. Everything here is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._comm, self._dim = mesh, mesh.comm, mesh.topology.dim
        mesh.topology.create_connectivity(self._dim - 1, self._dim)
        mesh.topology.create_connectivity(self._dim, self._dim - 1)
        self._cells = simplices.owned_cells(mesh)
        self._exterior = simplices.facets_in_cells(mesh, exterior_facet_indices(mesh.topology))
        self._cell_count: int = mesh.topology.index_map(self._dim).size_global
        self._splits = self._splits_for_geometry()
        self._boundary = simplices.subdivided(mesh, self._exterior, self._splits)
        self._box = self._bounds(mesh.geometry.x, self._boundary.points)
        self._rasters: dict[object, Raster] = {}

    def sample(self, field: Field) -> list[Sample]:
        """The panels of a field: one for each part, or two for a surface that hides itself."""
        if field.function.ufl_element().is_real:
            return [Numbers(field, self._gathered(numbering.read(field.function)))]
        return [sample for part in field.parts() for sample in self._sample(Nodal(part))]

    def sample_mesh(self) -> list[Sample]:
        """The mesh's edges, in 3D those in the first slice; or if too many, the cell sizes."""
        title = f"mesh of {self._cell_count:,} cells"
        view = None if self._mesh.geometry.dim == 1 else self._whole_view
        splits = self._splits if self._mesh.geometry.cmaps[0].degree > 1 else 1
        if self._dim == 3:
            middle = float(self._box[:, self._slicer.axis].mean()) + self._slicer.margin
            level = next(iter(self._slicer.rasters), middle)
            near = self._slicer.near(level)
            if self._comm.allreduce(len(near)) <= _MOST_CELLS:
                faces = simplices.entities_of(self._mesh, near.cells, 2)
                cuts = (
                    batch.cut(self._slicer.axis, level).points
                    for batch in simplices.batches(self._mesh, faces, splits)
                )
                segments = self._distinct(np.concatenate(list(cuts)))
                return [Wireframe(title, self._slicer.view(level), segments)]
        elif self._cell_count <= _MOST_CELLS:
            edges = simplices.entities_of(self._mesh, self._cells.cells, 1)
            segments = simplices.subdivided(self._mesh, edges, splits).points
            return [Wireframe(title, view, self._distinct(segments))]
        return self.sample(self._cell_sizes(f"{title}, their diameters"))

    def _sample(self, nodal: Nodal) -> Sequence[Sample]:
        if self._mesh.geometry.dim == 1:
            return [self._curve(nodal)]
        entities = nodal.support.facets if nodal.field.on_facets else self._cells
        if entities.dim < 2:
            return [self._strokes(nodal, entities)]
        if entities.dim == 3:
            return self._slice(nodal)
        if self._mesh.geometry.dim == 3:
            return self._surface(nodal, entities)
        raster = self._raster("plane", self._whole_view, entities)
        return self._images(nodal, [raster], self._outline)

    def _curve(self, nodal: Nodal) -> Curve:
        interval = self._box[:, 0]
        if nodal.field.on_facets:
            pieces = simplices.subdivided(self._mesh, nodal.support.facets, 1)
        else:
            pieces = self._pieces(nodal, self._cells)
        # Slightly inside the pieces, so that the two sides of a jump sort properly.
        reference, points = (
            x + 1e-6 * (x.mean(axis=1, keepdims=True) - x)
            for x in (pieces.reference, pieces.points)
        )
        cells, x = np.repeat(pieces.cells, points.shape[1]), points[..., 0].ravel()
        values = nodal.at(cells, basis_at(nodal.element, reference.reshape(-1, 1)))
        if not nodal.field.on_facets:
            values[~nodal.support.cells[cells]] = np.nan
        # The extremes of each rank's share of a column contain those of the whole column.
        kept = column_extremes(x, values, interval)
        x, values = self._gathered(x[kept]), self._gathered(values[kept])
        kept = column_extremes(x, values, interval)
        return Curve(nodal.field, interval, x[kept], values[kept])

    def _strokes(self, nodal: Nodal, entities: Entities) -> Strokes:
        covered = nodal.support.cells if entities.dim == self._dim else None
        pieces = self._pieces(
            nodal, entities if covered is None else entities[covered[entities.cells]]
        )
        values = nodal.at(pieces.cells, basis_at(nodal.element, pieces.reference.mean(axis=1)))
        segments, values = self._gathered(pieces.points[:, [0, -1]]), self._gathered(values)
        order = np.argsort(self._keys(segments), kind="stable")
        limits = finite_range(scalar_values(nodal.field, values))
        return Strokes(
            nodal.field, self._whole_view, self._outline, segments[order], values[order], limits
        )

    def _slice(self, nodal: Nodal) -> list[Image]:
        axis, level = self._slicer.axis, self._slicer.telling_level(nodal)
        outline = self._distinct(self._boundary.cut(axis, level).points)
        return self._images(nodal, [self._slicer.rasters[level]], outline, 2 * self._slicer.margin)

    def _surface(self, nodal: Nodal, entities: Entities) -> list[Image]:
        """Sample a surface face on if it lies in a coordinate plane, else in oblique views."""
        triangles = list(simplices.batches(self._mesh, entities, self._splits))
        low, high = self._bounds(*(batch.points for batch in triangles))
        size = (self._box[1] - self._box[0]).max()
        axis = int(np.argmin(high - low))
        if 0 <= high[axis] - low[axis] <= 1e-9 * size:
            words = views.plane_in_words(self._box, axis, low[axis])
            raster = Raster(self._comm, views.along_axis(self._box, axis, f"on {words}"), triangles)
            outline = _NO_SEGMENTS
            if self._dim == 3:
                inwards = np.copysign(1e-7 * size, self._box[:, axis].mean() - low[axis])
                outline = self._distinct(self._boundary.cut(axis, low[axis] + inwards).points)
            return self._images(nodal, [raster], outline)

        rasters = [Raster(self._comm, views.oblique(self._box), triangles)]
        if rasters[0].hidden > 0.02 * np.isfinite(rasters[0].nearness).sum():
            rasters.append(
                Raster(self._comm, views.oblique(self._box, from_behind=True), triangles)
            )
        images = self._images(nodal, rasters, _NO_SEGMENTS, 0.05 * size)
        body = self._exterior if self._dim == 3 else self._cells
        for k, raster in enumerate(rasters):
            nearness = self._raster(("body", k), raster.view, body).nearness
            silhouette = np.isfinite(nearness).reshape(raster.view.pixels[::-1])
            images[k] = replace(images[k], silhouette=silhouette)
        return images

    def _images(
        self, nodal: Nodal, rasters: list[Raster], outline: Array, reach: float = np.inf
    ) -> list[Image]:
        """The field in each raster. Nodes within `reach` of what a pixel shows belong to it."""
        images = [self._pixel_values(nodal, raster, reach) for raster in rasters]
        limits = finite_range(
            np.concatenate([scalar_values(nodal.field, i).ravel() for i in images])
        )
        return [
            Image(nodal.field, raster.view, outline, image, limits)
            for raster, image in zip(rasters, images, strict=True)
        ]

    def _pixel_values(self, nodal: Nodal, raster: Raster, reach: float) -> Array:
        pixels, values = raster.pixels, nodal.at(raster.cells, raster.basis(nodal.element))
        if not nodal.field.on_facets:
            values[~nodal.support.cells[raster.cells]] = np.nan
        if is_pointwise(nodal.field):
            values = scalar_values(nodal.field, values)[:, None]
        image = np.full((len(raster.nearness), values.shape[1]), np.nan)
        image[self._gathered(pixels)] = self._gathered(values)
        if is_pointwise(nodal.field):
            # A node between the centres of pixels would be lost, so each pixel takes its largest.
            pixels, peaks = node_peaks(nodal, raster, reach)
            pixels, peaks = largest_in_each(
                self._gathered(pixels), self._gathered(peaks), len(image)
            )
            wins = ~(np.abs(image[pixels, 0]) >= np.abs(peaks))
            image[pixels[wins], 0] = peaks[wins]
        return image.reshape(*raster.view.pixels[::-1], -1)

    @cached_property
    def _slicer(self) -> Slicer:
        return Slicer(self._mesh, self._box, self._splits)

    @cached_property
    def _whole_view(self) -> View:
        return (views.oblique if self._mesh.geometry.dim == 3 else views.along_axis)(self._box)

    @cached_property
    def _outline(self) -> Array:
        if self._dim == 2:
            return self._distinct(self._boundary.points)
        return _NO_SEGMENTS

    def _raster(self, key: object, view: View, entities: Entities) -> Raster:
        if key not in self._rasters:
            triangles = simplices.batches(self._mesh, entities, self._splits)
            self._rasters[key] = Raster(self._comm, view, triangles)
        return self._rasters[key]

    def _pieces(self, nodal: Nodal, entities: Entities) -> Simplices:
        """Edges in pieces so short that each node has some of its own."""
        fewest = max(2 * nodal.element.embedded_superdegree, 1)
        splits = max(_PIECES // max(self._comm.allreduce(len(entities)), 1) // fewest, 1) * fewest
        return simplices.subdivided(self._mesh, entities, splits)

    def _splits_for_geometry(self) -> int:
        """Into how many straight pieces an edge goes, for cells that are curved or not affine."""
        if self._mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return 1
        if self._dim == 3:
            return 4 if self._cell_count < 500 else 2
        return int(np.clip(np.sqrt(20_000 / self._cell_count), 1, 16))

    def _cell_sizes(self, title: str) -> Field:
        sizes = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        x, nodes = self._mesh.geometry.x, self._mesh.geometry.dofmaps[0]
        vertices = self._mesh.ufl_cell().num_vertices
        diameters = np.zeros(len(nodes))
        for first, second in zip(*np.triu_indices(vertices, 1), strict=True):
            edges = x[nodes[:, first]] - x[nodes[:, second]]
            diameters = np.maximum(diameters, np.einsum("cd,cd->c", edges, edges))
        sizes.x.array[sizes.function_space.dofmap.list[:, 0]] = np.sqrt(diameters)
        return Field("cell_sizes", title, sizes)

    def _bounds(self, *point_sets: Array) -> Array:
        """The lowest and the highest corner of the box around the points on all ranks."""
        points = np.concatenate([points.reshape(-1, 3) for points in point_sets]).T
        own = [[x.min(initial=np.inf) for x in points], [x.max(initial=-np.inf) for x in points]]
        boxes = np.array(self._comm.allgather(own))
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    def _distinct(self, segments: Array) -> Array:
        """All ranks' segments on rank 0, each once, in an order that no partition changes."""
        segments = self._gathered(segments[np.unique(self._keys(segments), return_index=True)[1]])
        return segments[np.unique(self._keys(segments), return_index=True)[1]]

    def _keys(self, segments: Array) -> Indices:
        """The midpoints as single numbers, to a millionth of the box."""
        extent = self._box[1] - self._box[0]
        middles = (segments.mean(axis=1) - self._box[0]) / np.where(extent > 0, extent, 1.0)
        return np.rint(1_000_003 * middles + 0.123).astype(np.int64) @ [1, 2**21, 2**42]

    def _gathered[T: np.ndarray](self, own: T) -> T:
        """All ranks' rows on rank 0, and none on the others."""
        if self._comm.size == 1:
            return own
        return np.concatenate(self._comm.gather(own) or [own[:0]])  # type: ignore[return-value]
