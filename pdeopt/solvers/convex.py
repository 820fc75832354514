"""Convex quadratic problems: active sets for as long as they work, then the central path."""

from collections.abc import Iterator
from dataclasses import replace

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.interior import follow_central_path
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings, follow_path
from pdeopt.solvers.progress import Infeasible, Progress


def solve_convex(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Report each step. The last report is a solution, or else an exception follows."""
    compromise = None
    try:
        for progress in follow_path(model, start, linear, settings):
            yield progress
        return
    except (Stalled, LinearSolveError, Infeasible) as failure:
        if settings.globalization != "auto":
            raise
        if isinstance(failure, Infeasible):
            compromise = progress

    # Inexact stages can feign infeasibility, so that verdict too needs the central path.
    try:
        for progress in follow_central_path(model, start.x, linear, settings.tolerance):
            yield progress
    except (Stalled, LinearSolveError, Infeasible):
        if compromise is None:
            raise
        yield replace(compromise, step_sides=None)
        raise Infeasible from None

    is_exact = all(c.enforcement is not Enforcement.PENALTY for c in model.constraints)
    if is_exact or any(c.prices is not None for c in model.constraints):
        # From so near, active sets usually succeed, and put the solution exactly on its bounds.
        try:
            yield from follow_path(model, progress.iterate, linear, Settings(settings.tolerance))
        except (Stalled, LinearSolveError):
            yield replace(progress, step_sides=None)
