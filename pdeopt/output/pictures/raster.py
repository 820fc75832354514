"""Which point of which cell each pixel shows, found by scanning triangles rather than searching."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.output.pictures.simplices import Simplices
from pdeopt.output.pictures.views import View
from pdeopt.parallel import Array, Indices

# Moved by this, no pixel's centre lies on an edge of a regular mesh, where the choice between the
# cells would depend on the partition.
_JITTER = 1e-3 * np.array([np.sqrt(2) - 1, np.pi - 3, 0.0])


class Raster:
    """The pixels in which this rank's triangles are nearest to the viewer. Collective.

    Attributes:
        pixels, cells, reference: Their numbers, row by row, their cells and their points in these.
        nearness: For every pixel, the coordinate towards the viewer, or -∞ if nothing is there.
        hidden: The number of points that others cover, on all ranks.
    """

    def __init__(self, comm: MPI.Comm, view: View, triangles: Iterable[Simplices]) -> None:
        self.view = view
        hits = [_scan(view, batch) for batch in triangles]
        pixels, cells, reference, nearness = map(np.concatenate, zip(*hits, strict=True))
        self.nearness = np.full(np.prod(view.pixels), -np.inf)
        np.maximum.at(self.nearness, pixels, nearness)
        comm.Allreduce(MPI.IN_PLACE, self.nearness, MPI.MAX)
        seen = nearness == self.nearness[pixels]
        self.hidden: int = comm.allreduce(int(np.count_nonzero(~seen)))
        if not seen.all():
            pixels, cells, reference = pixels[seen], cells[seen], reference[seen]
        self.pixels, self.cells, self.reference = pixels, cells, reference
        self._bases: dict[Any, Array] = {}

    def basis(self, element: Any) -> Array:
        """A scalar element's basis functions at the pixels. Most fields share one."""
        if element not in self._bases:
            self._bases[element] = basis_at(element, self.reference)
        return self._bases[element]


def basis_at(element: Any, reference: Array) -> Array:
    """A scalar element's basis functions, with shape (points, functions)."""
    if element.dim == 1 or not len(reference):
        return np.ones((len(reference), element.dim))
    return element.basix_element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]


def _scan(view: View, triangles: Simplices) -> tuple[Indices, Indices, Array, Array]:
    """The pixels in each triangle: their numbers, cells, reference points and nearness."""
    corners = view.in_pixels(triangles.points) + _JITTER
    a, b, c = corners[:, 0], corners[:, 1], corners[:, 2]
    first = np.ceil(np.minimum(np.minimum(a, b), c)[:, :2]).clip(0)
    last = np.minimum(np.floor(np.maximum(np.maximum(a, b), c)[:, :2]), np.array(view.pixels) - 1)
    u, v = b - a, c - a
    area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    kept = np.flatnonzero((first[:, 0] <= last[:, 0]) & (first[:, 1] <= last[:, 1]) & (area != 0))

    # In each row the barycentric coordinates are offset + slope × column, and none is negative.
    triangle, row = _ranges(first[kept, 1], last[kept, 1])
    triangle = kept[triangle]
    a, u, v, area = a[triangle].T, u[triangle].T, v[triangle].T, area[triangle]
    slope = np.array([u[1] - v[1], v[1], -u[1]]) / area
    offset = np.array([v[0] - u[0], -v[0], u[0]]) / area * (row - a[1]) - slope * a[0]
    offset[0] += 1
    zero = -offset / np.where(slope == 0, 1.0, slope)
    start = np.maximum(np.ceil(np.where(slope > 0, zero, -np.inf).max(axis=0)), first[triangle, 0])
    stop = np.minimum(np.floor(np.where(slope < 0, zero, np.inf).min(axis=0)), last[triangle, 0])
    span, column = _ranges(start, stop)

    data = np.concatenate([triangles.reference[triangle], corners[triangle, :, 2:]], axis=2)
    base, rate = (np.einsum("kn,nkd->nd", weights, data) for weights in (offset, slope))
    values = base.take(span, axis=0) + rate.take(span, axis=0) * column[:, None]
    pixels = (row * view.pixels[0])[span] + column
    return pixels, triangles.cells[triangle][span], values[:, :-1], values[:, -1]


def _ranges(first: Array, last: Array) -> tuple[Indices, Indices]:
    """The whole numbers from each `first` to its `last`, after the position of their range."""
    counts = np.maximum(last - first + 1, 0).astype(int)
    position = np.repeat(np.arange(len(counts)), counts)
    shift = np.where(counts > 0, first, 0).astype(int) - (np.cumsum(counts) - counts)
    return position, np.arange(len(position)) + shift[position]
