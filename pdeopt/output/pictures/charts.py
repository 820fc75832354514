"""Panels with values on the vertical axis: fields on an interval, and a few numbers."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from pdeopt.output.field import Field
from pdeopt.output.pictures import scales
from pdeopt.output.pictures.layout import LABEL_POINTS, Slot
from pdeopt.output.pictures.samples import Curve, Numbers, Wireframe, finite_range
from pdeopt.parallel import Array

WIDTH, HEIGHT = 3.2, 2.2
_MOST_LABELLED_BARS = 5


def draw_curve(slot: Slot, curve: Curve) -> None:
    """A line for each component, or markers for a field on the interval's ends."""
    axes, field = slot.add_axes(), curve.field
    components = curve.values.shape[1]
    for k, values in enumerate(curve.values.T):
        colour = f"C{k}" if components > 1 else scales.RED if field.is_indicator else scales.BLUE
        axes.plot(curve.x, values, "o" if field.on_facets else "-", color=colour, label=str(k))
    if components > 1:
        axes.legend(title="component", fontsize=LABEL_POINTS, title_fontsize=LABEL_POINTS)
    margin = 0.03 * np.ptp(curve.interval)
    axes.set_xlim(curve.interval[0] - margin, curve.interval[1] + margin)
    scales.label_axis(axes.xaxis, "x", WIDTH)
    value_axis(axes, field, curve.values)


def draw_numbers(slot: Slot, numbers: Numbers) -> None:
    """A bar for each number, with its value if there is room; for an active set, a marker."""
    axes, values = slot.add_axes(), numbers.values
    positions = np.arange(len(values))
    if numbers.field.is_indicator:
        colours = [scales.RED if value else scales.NEUTRAL for value in values]
        axes.scatter(positions, values, c=colours, s=60, edgecolors="black", linewidths=0.6)
    else:
        bars = axes.bar(positions, values, width=0.6, color=scales.BLUE)
        axes.axhline(0.0, color="black", linewidth=0.6)
        axes.use_sticky_edges = False
        if len(values) <= _MOST_LABELLED_BARS:
            axes.bar_label(bars, [scales.number(value, 3) for value in values], padding=2, size=7)
    axes.set_xlim(-0.8, len(values) - 0.2)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set_xlabel("component", fontsize=LABEL_POINTS)
    value_axis(axes, numbers.field, np.append(values, 0.0), margin=0.14)


def draw_cell_lengths(slot: Slot, wireframe: Wireframe) -> None:
    """A 1D mesh as the lengths of its cells."""
    axes, ends = slot.add_axes(), np.sort(wireframe.segments[..., 0], axis=1)
    lengths = ends[:, 1] - ends[:, 0]
    axes.plot(ends.ravel(), np.repeat(lengths, 2), color="black", linewidth=1.0)
    axes.set_ylim(0.0, 1.1 * lengths.max())
    scales.label_axis(axes.xaxis, "x", WIDTH)
    scales.label_axis(axes.yaxis, "cell length", HEIGHT)


def value_axis(axes: Axes, field: Field, values: Array, margin: float = 0.06) -> None:
    """Set the vertical axis so that it shows these values."""
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    if field.is_indicator:
        axes.set_ylim(-0.25, 1.25)
        axes.set_yticks([0, 1], labels=scales.STATES)
        return
    low, high = finite_range(values)
    if scales.is_constant(low, high):
        low, high = scales.around(high)
    axes.set_ylim(low - margin * (high - low), high + margin * (high - low))
    scales.label_axis(axes.yaxis, "", HEIGHT)
