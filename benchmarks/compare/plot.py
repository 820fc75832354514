"""The results as one figure: a panel for each mesh, and a mark for each solver and α."""

from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.compare.case import label
from benchmarks.compare.measurement import OURS
from benchmarks.compare.sizes import SIZES

# Okabe and Ito's colours, with shapes that also tell them apart in grey print.
STYLES = (("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "D"), ("#CC79A7", "^"))


def write_plot(cases, path):
    panels = {}
    for case in cases:
        panels.setdefault(case.size, []).append(case)
    styles = dict(zip(dict.fromkeys(case.alpha for case in cases), cycle(STYLES)))
    heights = [len(group[0].results) for group in panels.values()]
    inches = 0.9 + 0.5 * len(panels) + 0.17 * max(len(styles), 2) * sum(heights)
    figure = Figure(figsize=(6.5, inches), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for panel, group in zip(axes, panels.values(), strict=True):
        _draw(panel, group, styles)

    costs = [r.seconds / c.forward_seconds for c in cases for r in c.results.values() if r.seconds]
    bottom = axes[-1]
    bottom.set_xlim(min([1.0, *costs]) / 1.2, max([10.0, *costs]) * 2.5)
    bottom.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    bottom.xaxis.set_major_formatter("{x:g}")
    bottom.xaxis.set_minor_formatter(NullFormatter())
    bottom.set_xlabel("time to the optimum, in forward solves F")
    keys = [
        Line2D([], [], color=colour, marker=marker, linestyle="", label=f"α = {_power(alpha)}")
        for alpha, (colour, marker) in styles.items()
    ]
    figure.legend(handles=keys, loc="outside upper right", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=300)


def _draw(panel, cases, styles):
    solvers, unit = list(cases[0].results), cases[0].forward_seconds
    panel.set_xscale("log")
    for index, case in enumerate(cases):
        shift = 0.8 * ((index + 0.5) / len(cases) - 0.5)
        for solver in case.results:
            _mark(panel, case, solver, solvers.index(solver) + shift, *styles[case.alpha])
    for row in range(0, len(solvers), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    panel.set_yticks(range(len(solvers)), map(label, solvers), fontsize=9)
    panel.get_yticklabels()[solvers.index(OURS)].set_fontweight("bold")
    panel.set_ylim(len(solvers) - 0.5, -0.5)
    panel.set_title(f"{SIZES[cases[0].size].label}, F = {unit:.2g} s", loc="left", fontsize=10)
    panel.tick_params(axis="y", length=0)
    panel.grid(axis="x", color="0.85", linewidth=0.5)
    panel.spines[["top", "right", "left"]].set_visible(False)


def _mark(panel, case, solver, height, colour, marker):
    seconds, status = case.results[solver].seconds, case.status(solver)
    text_style = {"color": colour, "fontsize": 7.5, "va": "center"}
    if status == "failed":
        panel.text(0.01, height, "failed", transform=panel.get_yaxis_transform(), **text_style)
        return
    text = f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
    if status == "over the limit":
        text, marker = f"over {text}", ">"
    elif status == "disagrees":
        text, marker = f"{text}, disagrees", "x"
    point = (seconds / case.forward_seconds, height)
    panel.plot(*point, color=colour, marker=marker, markersize=5)
    panel.annotate(text, point, xytext=(6, 0), textcoords="offset points", **text_style)


def _power(number):
    mantissa, exponent = f"{number:e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g} \times "
    return f"${factor}10^{{{int(exponent)}}}$"
