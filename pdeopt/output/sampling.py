"""Fields reduced to what a picture can show, so that rank 0 never holds a whole fine mesh."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt.discretization import spaces
from pdeopt.output.field import Field
from pdeopt.parallel import Array, Indices

# Along the longer side, by dimension. Finding points in 3D cells is slow.
_PIXELS = {1: 2000, 2: 600, 3: 200}


@dataclass(frozen=True)
class Image:
    """Values at the centres of pixels, NaN outside. In 1D there is one row.

    Attributes:
        height: Of the slice through a 3D domain.
    """

    axes: list[Array]
    values: Array
    height: float | None


@dataclass(frozen=True)
class Cloud:
    """Values at scattered points."""

    points: Array
    values: Array


class Sampler:
    """Samples fields on one mesh. Collective; the samples are whole on rank 0 only."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        x = mesh.geometry.x
        corners = np.array(
            mesh.comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)])
        )
        self.low, self.high = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
        extent = (self.high - self.low)[: min(mesh.geometry.dim, 2)]
        counts = np.maximum(np.rint(_PIXELS[mesh.geometry.dim] * extent / extent.max()), 2).astype(
            int
        )
        self._axes = [
            a + size * (np.arange(n) + 0.5) / n
            for a, size, n in zip(self.low, extent, counts, strict=False)
        ]
        self._located: dict[float, tuple[Array, Indices, Indices]] = {}

    def sample(self, field: Field) -> Image | Cloud:
        """An image, or a cloud for a field on facets or on a curved surface."""
        if field.on_facets or self._mesh.topology.dim < self._mesh.geometry.dim:
            return self._cloud(field)
        height = self._most_telling_height(field) if self._mesh.geometry.dim == 3 else None
        points, pixels, cells = self._locate(height or 0.0)
        values = _magnitude(field.function.eval(points, cells).reshape(len(cells), _width(field)))
        if field.support is not None:
            support = spaces.write(fem.Function(field.function.function_space), field.support)
            inside = support.eval(points, cells).reshape(len(cells), _width(field)).max(axis=1)
            pixels, values = pixels[np.isclose(inside, 1)], values[np.isclose(inside, 1)]
        image = np.full([len(axis) for axis in self._axes[::-1]], np.nan)
        for places, part in self._mesh.comm.gather((pixels, values)) or ():
            image.flat[places] = part
        return Image(self._axes, image, height)

    def _cloud(self, field: Field) -> Cloud:
        points, values = _at_dofs(field)
        parts = self._mesh.comm.gather((points, values)) or [(points, values)]
        return Cloud(*map(np.concatenate, zip(*parts, strict=True)))

    def _most_telling_height(self, field: Field) -> float:
        """The height of the dof that is nearest to the field's centre of mass."""
        points, values = _at_dofs(field)
        weights = (values - values.min(initial=0.0)) ** 4 + 1e-300
        moment, mass = self._mesh.comm.allreduce(np.array([weights @ points[:, 2], weights.sum()]))
        distances = np.abs(points[:, 2] - moment / mass) + (self.high - self.low)[2] * (values == 0)
        nearest = (distances.min(), points[distances.argmin(), 2]) if len(points) else (np.inf, 0.0)
        _, height = self._mesh.comm.allreduce(nearest, op=MPI.MIN)
        margin = 1e-6 * (self.high - self.low)[2]
        return float(np.clip(height, self.low[2] + margin, self.high[2] - margin))

    def _locate(self, height: float) -> tuple[Array, Indices, Indices]:
        """The pixels in this rank's cells: their centres, numbers and cells."""
        if height not in self._located:
            grid = np.meshgrid(*self._axes)
            points = np.zeros((grid[0].size, 3))
            points[:, 2] = height
            points[:, : len(grid)] = np.reshape(grid, (len(grid), -1)).T
            tree = geometry.bb_tree(self._mesh, self._mesh.topology.dim, padding=0.0)
            candidates = geometry.compute_collisions_points(tree, points)
            hits = geometry.compute_colliding_cells(self._mesh, candidates, points)
            pixels = np.flatnonzero(np.diff(hits.offsets))
            self._located[height] = (points[pixels], pixels, hits.array[hits.offsets[pixels]])
        return self._located[height]


def _width(field: Field) -> int:
    return int(field.function.function_space.dofmap.index_map_bs)


def _magnitude(values: Array) -> Array:
    return np.asarray(values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1))


def _at_dofs(field: Field) -> tuple[Array, Array]:
    values = _magnitude(spaces.read(field.function).reshape(-1, _width(field)))
    points = field.function.function_space.tabulate_dof_coordinates()[: len(values)]
    if field.support is None:
        return points, values
    kept = field.support.reshape(-1, _width(field)).any(axis=1)
    return points[kept], values[kept]
