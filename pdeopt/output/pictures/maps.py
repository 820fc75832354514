"""Panels that show a view of the domain."""

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import ndimage

from pdeopt.output.field import Field
from pdeopt.output.pictures import scales
from pdeopt.output.pictures.layout import DPI, Slot
from pdeopt.output.pictures.nodal import scalar_values
from pdeopt.output.pictures.samples import Image, Strokes, Wireframe, finite_range
from pdeopt.output.pictures.support import is_pointwise
from pdeopt.output.pictures.views import AXIS_NAMES, View
from pdeopt.parallel import Array, Indices

# In pixels: the distance between arrows, and the size up to which a spot gets a marker.
_ARROW_SPACING, _SPOT = 32, 5
# In inches: the room around the domain for thick strokes, and for the labels of an oblique view.
_STROKE_MARGIN, _OBLIQUE_MARGIN = 0.18, 0.3


def size_of(sample: Image | Strokes | Wireframe, view: View) -> tuple[float, float]:
    """The inches in which each pixel of the view gets a pixel of the figure."""
    extent = view.window[1] - view.window[0]
    inches = np.array(view.pixels) / DPI if view.is_stretched else extent * _scale(view)
    margin = _margin(sample, view)
    if isinstance(sample, Strokes):
        inches *= 1 - 2 * margin / inches.max()  # As large as the images beside it.
    width, height = inches + 2 * margin
    return float(width), float(height)


def draw_image(slot: Slot, image: Image) -> None:
    """Colours within the domain's outline, with arrows for vectors and markers for tiny spots."""
    axes, field, view = slot.add_axes(), image.field, image.view
    values = scalar_values(field, image.values)
    colouring = scales.colouring(field, *image.limits)
    placing: dict[str, Any] = {
        "origin": "lower",
        "extent": tuple(view.window.T.ravel()),
        "interpolation": "none",
        "interpolation_stage": "data",
    }
    artist = axes.imshow(values, **placing, **colouring)
    if image.silhouette is not None:
        pale = colors.ListedColormap(["none", "#f3f1ea"])
        axes.imshow(image.silhouette, cmap=pale, vmin=0, vmax=1, zorder=-1, **placing)
    _lines(axes, view, image.outline, linewidth=0.7)
    if is_pointwise(field):
        _mark_spots(axes, view, values, colouring)
    elif _has_direction(field):
        rows, columns = np.meshgrid(*map(_arrow_places, values.shape), indexing="ij")
        places = _centres(view, rows.ravel(), columns.ravel())
        _arrows(axes, view, places, image.values[rows.ravel(), columns.ravel()], "middle")
    _frame(slot, axes, image, view)
    scales.add_colour_bar(slot.add_bar_axes(), artist, field, image.limits)


def draw_strokes(slot: Slot, strokes: Strokes) -> None:
    """Thick coloured segments on the domain's outline."""
    axes, field, view = slot.add_axes(), strokes.field, strokes.view
    values = scalar_values(field, strokes.values)
    segments, limits = view.project(strokes.segments)[..., :2], strokes.limits
    # With the largest values on top, the round end of a single short segment shows as a dot.
    order = np.argsort(np.abs(values), kind="stable") if is_pointwise(field) else slice(None)
    artist = LineCollection(
        list(segments[order]),
        array=values[order],
        linewidths=5,
        capstyle="round",
        snap=False,
        zorder=3,
        **scales.colouring(field, *limits),
    )
    axes.add_collection(artist)
    _lines(axes, view, strokes.outline, linewidth=0.7)
    if _has_direction(field) and not is_pointwise(field):
        middles = segments.mean(axis=1)
        squares = np.floor((middles - view.window[0]) * _scale(view) * DPI / _ARROW_SPACING + 0.123)
        chosen = np.unique(squares, axis=0, return_index=True)[1]
        _arrows(axes, view, middles[chosen], strokes.values[chosen], "tail")
    _frame(slot, axes, strokes, view)
    scales.add_colour_bar(slot.add_bar_axes(), artist, field, limits)


def draw_wireframe(slot: Slot, wireframe: Wireframe, view: View) -> None:
    """The edges, the thinner the more there are."""
    axes = slot.add_axes()
    lengths = np.linalg.norm(np.diff(view.project(wireframe.segments)[..., :2], axis=1), axis=2)
    inches_per_square_inch = lengths.sum() * _scale(view) * DPI**2 / np.prod(view.pixels)
    width = np.clip(14 / max(float(inches_per_square_inch), 1.0), 0.1, 0.5)
    _lines(axes, view, wireframe.segments, linewidth=float(width))
    _frame(slot, axes, wireframe, view)


def _scale(view: View) -> float:
    """Inches per unit of length, along the longer side."""
    return float(max(view.pixels) / DPI / (view.window[1] - view.window[0]).max())


def _margin(sample: Image | Strokes | Wireframe, view: View) -> float:
    if view.labels is None:
        return _OBLIQUE_MARGIN
    return _STROKE_MARGIN if isinstance(sample, Strokes) else 0.0


def _frame(slot: Slot, axes: Axes, sample: Image | Strokes | Wireframe, view: View) -> None:
    """Set the limits, the aspect and the labels."""
    (low, high), margin = view.window, _margin(sample, view)
    inches = np.array([slot.panel.width, slot.panel.height])
    padding = margin * (high - low) / (inches - 2 * margin)
    axes.set_xlim(low[0] - padding[0], high[0] + padding[0])
    axes.set_ylim(low[1] - padding[1], high[1] + padding[1])
    axes.set_aspect("auto" if view.is_stretched else "equal")
    if view.labels is None:
        _box(axes, view)
        return
    for spine in axes.spines.values():
        # Paler than the outline and below it, so that it is not taken for a part of the domain.
        spine.set(color="0.7", linewidth=0.6, zorder=1)
    for axis, name, length in zip((axes.xaxis, axes.yaxis), view.labels, inches, strict=True):
        scales.label_axis(axis, name, length)


def _box(axes: Axes, view: View) -> None:
    """The bounding box in place of axes, with its far edges dotted and three edges labelled."""
    axes.set_axis_off()
    corners = view.corners
    centre, farthest = corners.mean(axis=(0, 1, 2))[:2], corners[..., 2].min()
    for axis, name in enumerate(AXIS_NAMES):
        edges = np.moveaxis(corners, axis, 2).reshape(4, 2, 3)
        for edge in edges:
            style = ":" if edge[:, 2].min() == farthest else "-"
            axes.plot(*edge.T[:2], style, color="0.3", linewidth=0.6)
        # The lowest edge, or of the upright ones the leftmost, has room beside it.
        start, end = edges[edges.mean(axis=1)[:, 0 if name == "z" else 1].argmin(), :, :2]
        along = (end - start) / (np.linalg.norm(end - start) or 1.0)
        along *= np.sign(along[0]) if name != "z" else 1
        normal = np.array([-along[1], along[0]])
        normal *= np.sign(normal @ (start - centre))
        ends = [scales.number(value) for value in view.box[:, axis]]
        rises = along @ (end - start) > 0
        axes.annotate(
            f"{name}: {ends[0]} → {ends[1]}" if rises else f"{name}: {ends[1]} ← {ends[0]}",
            (start + end) / 2,
            xytext=10 * normal,
            textcoords="offset points",
            rotation=np.degrees(np.arctan2(along[1], along[0])),
            ha="center",
            va="center",
            fontsize=8,
        )


def _lines(axes: Axes, view: View, segments: Array, *, linewidth: float) -> None:
    """One line with gaps, which is drawn far faster than a collection of segments."""
    points = np.full((len(segments), 3, 2), np.nan)
    points[:, :2] = view.project(segments)[..., :2]
    x, y = points.reshape(-1, 2).T
    axes.plot(x, y, "k-", linewidth=linewidth, solid_capstyle="round", snap=False, clip_on=False)


def _centres(view: View, rows: Any, columns: Any) -> Array:
    low, high = view.window
    return low + (np.column_stack([columns, rows]) + 0.5) * (high - low) / view.pixels


def _mark_spots(axes: Axes, view: View, values: Array, colouring: dict[str, Any]) -> None:
    """Put a marker on each tiny island of nonzero values, and on each tiny peak."""
    sizes = np.nan_to_num(np.abs(values), posinf=0.0)
    spots = set()
    for fraction in (1e-6, 0.49):
        islands, _ = ndimage.label(sizes > fraction * sizes.max(), np.ones((3, 3)))
        for rows, columns in ndimage.find_objects(islands):
            patch = sizes[rows, columns]
            if max(patch.shape) <= _SPOT:
                row, column = np.argwhere(patch == patch.max()).mean(axis=0)
                value = values[rows, columns].flat[patch.argmax()]
                spots.add((abs(value), rows.start + row, columns.start + column, value))
    if spots:
        _, rows, columns, peaks = np.transpose(sorted(spots))
        # Many markers are made small, so that they do not hide the rest.
        area = float(np.clip(600 / len(spots), 3, 24))
        x, y = _centres(view, rows, columns).T
        rim: dict[str, Any] = {"edgecolors": "black", "linewidths": area / 50}
        axes.scatter(x, y, area, peaks, zorder=4, clip_on=False, **rim, **colouring)


def _has_direction(field: Field) -> bool:
    return field.function.ufl_shape == (field.function.function_space.mesh.geometry.dim,)


def _arrow_places(pixels: int) -> Indices:
    count = max(round(pixels / _ARROW_SPACING), 1)
    return ((np.arange(count) + 0.5) * pixels / count).astype(int)


def _arrows(axes: Axes, view: View, places: Array, vectors: Array, pivot: str) -> None:
    """The vectors' directions. The colours give their lengths."""
    lengths = np.linalg.norm(vectors, axis=1)
    kept = lengths > 1e-6 * finite_range(lengths)[1]
    if kept.any():
        directions = vectors[kept] / lengths[kept, None] @ view.directions[:2, : vectors.shape[1]].T
        axes.quiver(
            *places[kept].T,
            *directions.T,
            pivot=pivot,
            units="inches",
            scale_units="inches",
            scale=1.3 * DPI / _ARROW_SPACING,
            width=0.014,
            headwidth=4,
            color="white",
            edgecolor="black",
            linewidth=0.3,
            zorder=4,
        )
