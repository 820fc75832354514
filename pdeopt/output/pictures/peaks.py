"""The extremes among more values than a picture has pixels, so that no spike gets lost."""

import numpy as np

from pdeopt.output.pictures.nodal import Nodal
from pdeopt.output.pictures.raster import Raster
from pdeopt.parallel import Array, Indices

_COLUMNS = 2000


def node_peaks(nodal: Nodal, raster: Raster, reach: float) -> tuple[Indices, Array]:
    """The pixels that show own nodes with nonzero values, and the largest of these in each."""
    points, values = nodal.points(nodal.values.any(axis=1))
    column, row, nearness = raster.view.in_pixels(points).T
    columns, rows = raster.view.pixels
    # The shift keeps rounding errors from deciding about a node between two pixels.
    column, row = np.rint(column + 1e-4).clip(0, columns - 1), np.rint(row + 1e-4).clip(0, rows - 1)
    pixels = (row * columns + column).astype(int)
    seen = np.abs(nearness - raster.nearness[pixels]) <= reach
    return largest_in_each(pixels[seen], values[seen], columns * rows)


def largest_in_each(pixels: Indices, values: Array, size: int) -> tuple[Indices, Array]:
    """The pixels that occur, each with its value of the largest magnitude."""
    highest, lowest = np.zeros(size), np.zeros(size)
    np.fmax.at(highest, pixels, values)
    np.fmin.at(lowest, pixels, values)
    peaks = np.where(highest >= -lowest, highest, lowest)
    return np.flatnonzero(peaks), peaks[peaks != 0]


def column_extremes(x: Array, values: Array, interval: Array) -> Indices:
    """By rising x, the first, the last, the lowest and the highest point in each column."""
    order = np.argsort(x, kind="stable")
    if not len(order):
        return order
    column = np.floor((x[order] - interval[0]) / np.ptp(interval) * _COLUMNS + 0.123)
    starts = np.flatnonzero(np.diff(column, prepend=-np.inf))
    counts = np.diff(starts, append=len(x))
    kept = [starts, starts + counts - 1]
    for component in values[order].T:
        for extreme in (np.fmin, np.fmax):
            hits = np.flatnonzero(
                component == np.repeat(extreme.reduceat(component, starts), counts)
            )
            kept.append(hits[np.diff(column[hits], prepend=-np.inf) > 0])
    return order[np.unique(np.concatenate(kept))]
