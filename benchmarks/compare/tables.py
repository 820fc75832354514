"""The results as lines of text, as Markdown and as CSV."""

import csv

from benchmarks.compare.case import AGREEMENT, label

HEADINGS = ("solver", "seconds", "cost in F", "× pdeopt", "iterations", "objective's difference")
METHOD = f"""\
Example 1 of Bergounioux, Ito and Kunisch (1999), with a P1 state and a DG0 control, on one core.
Times cover assembly and solve, without mesh refinement and form compilation. F is one forward
solve. pdeopt sweeps from the coarsest mesh, and its iterations are those on the finest. The peers
start cold on the finest. Each objective is recomputed from the solver's control, and must
be within {AGREEMENT:.0e} of pdeopt's, relative.
"""


def cells(case, solver):
    result, status = case.results[solver], case.status(solver)
    if status == "failed":
        return label(solver), "failed", "", "", "", result.failure
    ratio, difference = case.ratio(solver), case.difference(solver)
    over = "over " if status == "over the limit" else ""
    verdict = " disagrees" if status == "disagrees" else ""
    return (
        label(solver),
        f"over {result.seconds:g} s" if over else f"{result.seconds:.2f}",
        f"{over}{result.seconds / case.forward_seconds:.1f}",
        "" if ratio is None else f"{over}{ratio:.2f}",
        "" if over else str(result.iterations),
        "" if difference is None else f"{difference:.1e}{verdict}",
    )


def line(row):
    return "{:27}{:>12}{:>13}{:>12}{:>12}  {:>22}".format(*row).rstrip()


def best_tao(case):
    """A sentence, or nothing."""
    best = case.best_tao()
    if best is None or case.ratio(best) is None:
        return ""
    return f"Best TAO set-up: {label(best)}, at {case.ratio(best):.2f} times pdeopt's time.\n"


def write_markdown(cases, path):
    parts = [METHOD]
    for case in cases:
        rows = [HEADINGS, ("---", *["---:"] * 5), *(cells(case, s) for s in case.results)]
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        parts += [f"### {case.title}\n", table, best_tao(case)]
    path.write_text("\n".join(filter(None, parts)), encoding="utf-8")


def write_csv(cases, path):
    records = [_record(case, solver) for case in cases for solver in case.results]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, records[0])
        writer.writeheader()
        writer.writerows(records)


def _record(case, solver):
    result = case.results[solver]
    return {
        "size": case.size,
        "alpha": case.alpha,
        "solver": solver,
        "status": case.status(solver),
        "seconds": result.seconds,
        "forward_seconds": case.forward_seconds,
        "cost_in_f": result.seconds and result.seconds / case.forward_seconds,
        "ratio_to_pdeopt": case.ratio(solver),
        "iterations": result.iterations,
        "objective": result.objective,
        "relative_difference": case.difference(solver),
        "failure": result.failure,
    }
