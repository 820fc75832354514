"""Plane sections of a 3D mesh, and where to take them."""

from functools import reduce

import numpy as np
from dolfinx.mesh import Mesh

from pdeopt.output.pictures import simplices, views
from pdeopt.output.pictures.nodal import Nodal, scalar_values
from pdeopt.output.pictures.raster import Raster
from pdeopt.output.pictures.simplices import Entities, owned_cells
from pdeopt.parallel import Array, Mask, count, largest, total


class Slicer:
    """Planes across the direction in which the domain is thinnest, and across z if in doubt.

    Attributes:
        margin: How far a plane keeps from a layer of nodes, so that it passes through cells.
        rasters: For each level that `telling_level` has given.
    """

    def __init__(self, mesh: Mesh, box: Array, splits: int) -> None:
        self._mesh, self._box, self._splits = mesh, box, splits
        self.rasters: dict[float, Raster] = {}
        extent = box[1] - box[0]
        self.axis = int(np.argmin(extent * [1.25, 1.2, 1.0]))
        self.margin = 1e-7 * float(extent[self.axis])
        self._cells = owned_cells(mesh)
        heights = np.array(mesh.geometry.x[:, self.axis])
        nodes = [heights[column] for column in mesh.geometry.dofmaps[0][: len(self._cells)].T]
        self._lowest, self._highest = reduce(np.minimum, nodes), reduce(np.maximum, nodes)

    def view(self, level: float) -> views.View:
        """The view of a plane, which says where that lies."""
        words = views.plane_in_words(self._box, self.axis, level)
        return views.along_axis(self._box, self.axis, f"slice at {words}")

    def near(self, level: float) -> Entities:
        """The own cells that the plane may cut."""
        # A curved cell can bulge beyond its nodes.
        is_curved = self._mesh.geometry.cmaps[0].degree > 1
        bulge = 0.25 * (self._highest - self._lowest) if is_curved else 0.0
        return self._cells[(self._lowest - bulge < level) & (level <= self._highest + bulge)]

    def telling_level(self, nodal: Nodal) -> float:
        """A level at which the field is nearly at its largest. Collective.

        An earlier field's level is preferred, so that their panels can be compared.
        """
        comm = self._mesh.comm
        sizes = _sizes(nodal, nodal.values)
        peak = largest(comm, sizes[nodal.support.nodes])
        spread = largest(comm, peak - sizes[nodal.support.nodes])
        # An odd fraction, since values at exactly the threshold would fall to rounding errors.
        threshold = peak - max(0.1371 * spread, 1e-6 * peak)
        covered = nodal.support.cells
        for level, raster in reversed(self.rasters.items()):
            seen = _sizes(nodal, nodal.at(raster.cells, raster.basis(nodal.element)))
            if count(comm, (seen >= threshold) & covered[raster.cells]):
                return level
        level = self._beside(self._middle_node(nodal.points(sizes >= threshold)[0]), covered)
        cells = simplices.batches(self._mesh, self.near(level), self._splits)
        cuts = (batch.cut(self.axis, level) for batch in cells)
        self.rasters[level] = Raster(comm, self.view(level), cuts)
        return level

    def _middle_node(self, points: Array) -> float:
        """The level of the point that is nearest to the middle of those on all ranks."""
        comm = self._mesh.comm
        levels = points[:, self.axis]
        found = total(comm, len(levels))
        middle = total(comm, levels) / found if found else self._box[:, self.axis].mean()
        distances = np.abs(levels - middle + 10 * self.margin)
        nearest = (distances.min(), levels[distances.argmin()]) if len(levels) else (np.inf, middle)
        return float(min(comm.allgather(nearest))[1])

    def _beside(self, level: float, covered: Mask) -> float:
        """A height just above or below the level, whichever cuts more of the covered cells."""
        covered = covered[: len(self._cells)]

        def cut_cells(height: float) -> int:
            is_cut = (self._lowest < height) & (height < self._highest)
            return count(self._mesh.comm, is_cut & covered)

        return max(level + self.margin, level - self.margin, key=cut_cells)


def _sizes(nodal: Nodal, values: Array) -> Array:
    return np.nan_to_num(np.abs(scalar_values(nodal.field, values)), posinf=0.0)
