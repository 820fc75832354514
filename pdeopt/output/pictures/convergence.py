"""A picture of the Newton steps of a solve or a nested sweep. It needs no display."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdeopt.output.pictures.layout import DPI
from pdeopt.output.step import Step

# Neighbouring labels of levels are at least this share of the axis apart.
_LABEL_SPACING = 0.045


def draw_history(histories: Sequence[Sequence[Step]]) -> Figure:
    """The residual and the size of the active set over the running step number. Not collective.

    Args:
        histories: One for each level of a nested sweep, the coarsest first. Any may be empty.
    """
    figure = Figure(figsize=(6.4, 5.0), dpi=DPI, layout="constrained")
    residuals, sizes = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    steps = [step for history in histories for step in history]
    positive = [step.residual for step in steps if 0 < step.residual < np.inf]
    floor = min(positive, default=1e-15) / 10
    middles: dict[int, float] = {}
    done = 0
    for level, history in enumerate(histories):
        if not history:
            continue
        numbers = done + 1 + np.arange(len(history))
        colour = colormaps["viridis"](0.8 * (1 - (level + 1) / len(histories)))
        style = {"color": colour, "markersize": 4 if len(steps) < 80 else 2.5}
        values = np.array([step.residual for step in history])
        label = f"level {level}"
        residuals.plot(numbers, np.where(values > 0, values, np.nan), "o-", label=label, **style)
        sizes.plot(numbers, [step.active for step in history], "o-", label=label, **style)
        if (values == 0).any():
            _mark_zeros(residuals, numbers[values == 0], floor, colour)
        if len(middles) % 2:
            for axes in (residuals, sizes):
                axes.axvspan(done + 0.5, numbers[-1] + 0.5, color="0.93", linewidth=0, zorder=0)
        middles[level], done = float(numbers.mean()), done + len(history)

    if not positive:
        residuals.set_ylim(floor / 10, 1.0)
    residuals.set(yscale="log", ylabel="residual", xlim=(0.5, max(done, 1) + 0.5))
    sizes.set(xlabel="Newton step", ylabel="active points")
    sizes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    _scale_sizes(sizes, [step.active for step in steps])
    for axes in (residuals, sizes):
        axes.grid(axis="y", alpha=0.3)
    if not steps:
        residuals.text(0.5, 0.5, "no step was taken", ha="center", transform=residuals.transAxes)
    elif len(histories) > 1:
        _label_levels(residuals, middles, _LABEL_SPACING * done)
    figure.align_ylabels()
    return figure


def _mark_zeros(axes: Axes, numbers: np.ndarray, floor: float, colour: object) -> None:
    """Mark steps with a zero residual below all others, since a logarithmic axis has no zero."""
    axes.plot(numbers, np.full(len(numbers), floor), "v", color=colour, fillstyle="none")


def _scale_sizes(axes: Axes, sizes: list[int]) -> None:
    """Make the axis of sizes logarithmic if refinement has multiplied the active set many times."""
    largest, smallest = max(sizes, default=0), min(filter(None, sizes), default=1)
    if largest <= 50 * smallest:
        axes.set_ylim(-0.05 * max(largest, 1), 1.1 * max(largest, 1))
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:,.0f}")
    elif 0 in sizes:
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(-0.3, 2 * largest)
    else:
        axes.set_yscale("log")


def _label_levels(axes: Axes, middles: dict[int, float], spacing: float) -> None:
    """Number the levels above the axes, the finest for certain and others as room allows."""
    labelled: dict[float, str] = {}
    for level, middle in reversed(middles.items()):
        if min(labelled, default=np.inf) - middle >= spacing:
            labelled[middle] = str(level)
    top = axes.secondary_xaxis("top")
    top.set_xticks(list(labelled), labels=list(labelled.values()))
    top.set_xlabel("level")
