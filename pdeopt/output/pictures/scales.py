"""Ticks, colours and colour bars."""

from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable

from pdeopt.output.field import Field
from pdeopt.output.pictures.layout import LABEL_POINTS
from pdeopt.output.pictures.support import is_pointwise

BLUE, NEUTRAL, RED = "#2166ac", "#e0e0e0", "#b2182b"
STATES = ["inactive", "active"]

# Zero is grey, so that it differs from the white outside a field's support.
_NEGATIVE, _POSITIVE = ["#053061", BLUE, "#6bacd1", NEUTRAL], [NEUTRAL, "#e58368", RED, "#67001f"]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def is_constant(low: float, high: float) -> bool:
    """Whether the values differ by rounding errors at most."""
    return high - low <= 1e-10 * max(abs(low), abs(high))


def around(value: float) -> tuple[float, float]:
    """A range with the value in its middle."""
    return value - (abs(value) or 1.0), value + (abs(value) or 1.0)


def number(value: float, digits: int = 4) -> str:
    """A number as a label."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def colouring(field: Field, low: float, high: float) -> dict[str, Any]:
    """The `cmap` and the `norm` for values in this range."""
    cmap: colors.Colormap | str = "viridis"
    size = max(-low, high)
    if field.is_indicator:
        cmap, low, high = colors.ListedColormap([NEUTRAL, RED]), 0.0, 1.0
    elif size == 0 or min(-low, high) > (1e-6 if is_pointwise(field) else 0.05) * size:
        cmap = colors.LinearSegmentedColormap.from_list("signed", _NEGATIVE + _POSITIVE[1:], 255)
        low, high = -(size or 1.0), size or 1.0
    elif is_constant(low, high):
        low, high = around(high)
    elif is_pointwise(field):
        shades, low, high = (_POSITIVE, 0.0, high) if high > -low else (_NEGATIVE, low, 0.0)
        cmap = colors.LinearSegmentedColormap.from_list("one sign", shades)
    elif min(abs(low), abs(high)) < 0.01 * size:
        # The centres of pixels just miss a zero on the boundary, which deserves its tick.
        low, high = min(low, 0.0), max(high, 0.0)
    return {"cmap": cmap, "norm": colors.Normalize(low, high)}


def add_colour_bar(
    axes: Axes, artist: ScalarMappable, field: Field, limits: tuple[float, float]
) -> None:
    """Draw the bar of an artist into its own axes. A constant gets a single tick."""
    bar = axes.figure.colorbar(artist, cax=axes)
    bar.outline.set_linewidth(0.6)
    if field.is_indicator:
        bar.set_ticks([0.25, 0.75], labels=STATES)
    elif not np.isfinite(np.ma.asarray(artist.get_array()).compressed()).any():
        bar.set_ticks([0.0], labels=["no finite\nvalue"])
    elif is_constant(*limits):
        bar.set_ticks([limits[1]], labels=[f"{number(limits[1], 5)}\n(constant)"])
    else:
        label_axis(
            axes.yaxis, "", axes.get_position().height * axes.figure.bbox.height / axes.figure.dpi
        )


def label_axis(axis: Axis, name: str, inches: float) -> None:
    """Give an axis short ticks. Their factor and offset go into its label, away from the title."""
    low, high = sorted(axis.get_view_interval())
    spacing = 0.6 if axis.axis_name == "x" else 0.4  # type: ignore[attr-defined]
    bins = int(np.clip(inches / spacing + 0.01, 1, 8))
    locator: ticker.Locator = ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10])
    candidates = locator.tick_values(low, high)
    ticks = [tick for tick in candidates if low <= tick <= high]
    if inches < 0.7 * spacing:
        locator = ticker.FixedLocator(ticks[:1] or [low])
    offset = candidates[0] if high - low < 2e-3 * max(-low, high) else 0.0
    size = max(offset - low, high - offset)
    exponent = 0 if 0.05 <= size < 1e4 else int(np.floor(np.log10(size)))
    decimals = 3 + exponent - int(np.floor(np.log10(high - low)))

    def text(value: float, _: object) -> str:
        return number(round((value - offset) / 10.0**exponent, decimals), 8)

    notes = [f"×10{str(exponent).translate(_SUPERSCRIPTS)}"] if exponent else []
    if offset:
        notes.append(f"{'+' if offset > 0 else '−'} {number(abs(offset), 12)}")
    note = " ".join(notes)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FuncFormatter(text))
    axis.set_label_text(
        f"{name} ({note})" if name and note else name or note, fontsize=LABEL_POINTS
    )
