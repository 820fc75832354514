"""The pictures of studies."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

type Rows = Sequence[Mapping[str, Any]]

_NORMS = {"l2": "$L^2$", "h1": "$H^1$"}
_GUIDE = "0.45"


def draw_refinement(rows: Rows, errors: Sequence[str], reference: str) -> Figure:
    """The errors in each norm over the mesh width, with reference slopes, and the work."""
    widths = _column(rows, "h")
    blocks = list(dict.fromkeys(key[:-3] for key in errors))
    drawn = [key for key in errors if np.any(_column(rows, key) > 0)]
    norms = [norm for norm in _NORMS if any(key.endswith(norm) for key in drawn)]
    figure, (*panels, work) = _figure(len(norms) + 1)
    for axes, norm in zip(panels, norms, strict=True):
        curves = []
        for index, (block, marker) in enumerate(zip(blocks, cycle("os^Dv"), strict=False)):
            if f"{block}_{norm}" in drawn:
                values = _column(rows, f"{block}_{norm}")
                curves.append(np.where(values > 0, values, np.nan))
                label = block.replace("_", " ")
                axes.loglog(widths, curves[-1], marker=marker, color=f"C{index}", label=label)
        _slopes(axes, widths, np.array(curves))
        axes.set_ylabel(f"{_NORMS[norm]} error")
        axes.set_title(f"against {reference}", fontsize="medium")
        axes.legend()
    _work(work, widths, rows)
    for axes in (*panels, work):
        axes.set(xscale="log", xlabel="mesh width $h$")
        axes.set_xticks(widths, [f"{width:.2g}" for width in widths])
        axes.set_xticks([], minor=True)
    return figure


def draw_sweep(rows: Rows, parameter: str) -> Figure:
    """The optimum and the work over the parameter."""
    values = [row["value"] for row in rows]
    are_numbers = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    places = np.array(values if are_numbers else range(len(values)))
    order = np.argsort(places)
    places, rows = places[order], [rows[index] for index in order]
    figure, (optimum, work) = _figure(2)
    optimum.plot(places, _column(rows, "objective"), "o-" if are_numbers else "o")
    optimum.set_ylabel("optimal objective")
    _work(work, places, rows)
    for axes in (optimum, work):
        axes.set_xlabel(parameter, parse_math=False)
        if not are_numbers:
            axes.set_xticks(places, list(map(str, values)), parse_math=False)
            for line in axes.lines:
                line.set_linestyle("none")
        elif places[-1] > 20 * places[0] > 0:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
    return figure


def _figure(panels: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.0 * panels, 3.6), dpi=150, layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.grid(alpha=0.3)
    return figure, row


def _work(axes: Any, places: np.ndarray, rows: Rows) -> None:
    axes.plot(places, _column(rows, "iterations"), "ko-", label="Newton steps")
    if (krylov := _column(rows, "linear_iterations")).any():
        axes.plot(
            places, np.where(krylov, krylov, np.nan), "s--", c="C3", label="Krylov iterations"
        )
    axes.set_ylim(0, 1.25 * max(axes.get_ylim()[1], 1))
    axes.set_ylabel("count")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _slopes(axes: Any, widths: np.ndarray, curves: np.ndarray) -> None:
    """For each order that is observed, to the nearest half, a line below a curve that has it."""
    guides: dict[float, tuple[np.ndarray, float]] = {}
    for curve in curves:
        known = np.flatnonzero(np.isfinite(curve))[-3:]
        if len(known) > 1:
            order = round(2 * np.polyfit(np.log(widths[known]), np.log(curve[known]), 1)[0]) / 2
            height = np.min(curve[known] / widths[known] ** order) / 2
            if order > 0 and height < guides.get(order, (known, np.inf))[1]:
                guides[order] = (widths[known[[0, -1]]], height)
    for (order, (ends, height)), style in zip(sorted(guides.items()), cycle(["--", ":", "-."])):
        axes.loglog(ends, height * ends**order, style, color=_GUIDE, label=f"slope {order:g}")


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)
