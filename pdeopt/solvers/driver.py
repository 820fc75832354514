"""Which method runs when: full Newton steps for as long as they work, then a safe method."""

from collections.abc import Iterator
from dataclasses import replace

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.solvers.convex import solve_convex
from pdeopt.solvers.curvature import looks_convex, negative_curvature
from pdeopt.solvers.descent import Descent
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings, follow_path
from pdeopt.solvers.progress import Infeasible, Progress


def solve_model(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Report each step. The last report is a local minimum, or else an exception follows."""
    if not model.is_variational:
        yield from _solve_inequality(model, start, linear, settings)
        return
    if model.is_affine and looks_convex(model, start.x):
        yield from solve_convex(model, start, linear, settings)
        return

    is_guarded = settings.globalization == "auto"
    descent = Descent(model, linear, settings.tolerance)
    try:
        for progress in follow_path(model, start, linear, settings):
            yield progress
    except (Stalled, LinearSolveError, Infeasible):
        if not is_guarded:
            raise
        for progress in descent.steps(start.x):
            yield progress

    while not looks_convex(model, progress.iterate.x):
        direction = negative_curvature(progress)
        lower = direction and descent.escape(progress.iterate.x, direction)
        if lower is None:
            return
        yield replace(progress, error=1.0, step_sides=None)
        if not is_guarded:
            raise Stalled("the iteration ended at a saddle point")
        for progress in descent.steps(lower):
            yield progress


def _solve_inequality(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Without an objective to lower, the safe method is to lower the residual."""
    try:
        yield from (solve_convex if model.is_affine else follow_path)(
            model, start, linear, settings
        )
    except (Stalled, LinearSolveError):
        if settings.globalization != "auto":
            raise
        yield from follow_path(
            model, start, linear, replace(settings, globalization="least-squares")
        )
