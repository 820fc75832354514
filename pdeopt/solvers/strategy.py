"""Which method runs when. Each function is collective, and yields a report after every step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.solvers.active_set.forecast import while_promising
from pdeopt.solvers.active_set.stages import solve_in_stages
from pdeopt.solvers.descent.curvature import looks_convex
from pdeopt.solvers.descent.method import Descent
from pdeopt.solvers.failures import FAILURES, Infeasible, Stalled
from pdeopt.solvers.interior_point.crossover import central_path_with_crossover
from pdeopt.solvers.iterate import Iterate, Reports
from pdeopt.solvers.least_squares.method import LeastSquares
from pdeopt.solvers.model import Model
from pdeopt.solvers.options import MethodOptions
from pdeopt.solvers.system.duality import report_if_solved


def solve_model(
    model: Model, start: Iterate, linear: LinearSolver, tolerance: float, options: MethodOptions
) -> Reports:
    """Newton's method on active sets comes first, and a safe method takes over from it."""
    problem = (model, start, linear, tolerance)
    active_sets = partial(solve_in_stages, *problem, options)
    least_squares = partial(solve_in_stages, *problem, options, LeastSquares)
    central_path = partial(central_path_with_crossover, *problem)
    is_convex = model.is_affine and (not model.is_variational or looks_convex(model, start.x))

    if not options.may_change_method:
        methods = [least_squares if options.method == "least-squares" else active_sets]
    elif not is_convex:
        methods = [active_sets]
    elif options.tunes_active_sets:
        methods = [active_sets, central_path]
    elif solution := report_if_solved(model, start, tolerance):
        return iter([solution])
    elif any(c.admissible.cones() is None for c in model.constraints):
        methods = [active_sets]
    else:  # The central path fails if the problem is infeasible. Penalties then show by how much.
        trial = partial(while_promising, model, start, tolerance, active_sets)
        methods = [trial, central_path, active_sets]
    steps = partial(_first_that_succeeds, methods)

    if model.is_variational and not is_convex:
        descent = Descent(model, linear, tolerance, _solve_subproblem)
        return descent.to_a_minimum(steps(), start.x, may_take_over=options.may_change_method)
    if not model.is_variational and options.may_change_method:
        return _then_least_squares(steps(), least_squares)
    return steps()


def _solve_subproblem(
    model: Model, start: Iterate, linear: LinearSolver, tolerance: float
) -> Reports:
    """A quadratic problem of the descent. It may not be convex, so active sets have no budget."""
    methods = (solve_in_stages, central_path_with_crossover)
    return _first_that_succeeds([partial(m, model, start, linear, tolerance) for m in methods])


def _then_least_squares(steps: Reports, least_squares: Callable[[], Reports]) -> Reports:
    """Without an objective to lower, the safe method is to lower the residual."""
    try:
        yield from steps
    except (Stalled, LinearSolveError):
        yield from least_squares()


def _first_that_succeeds(methods: Sequence[Callable[[], Reports]]) -> Reports:
    """One method after the other.

    Inexact steps can make a feasible problem look infeasible, so the next method is tried then too.
    If none succeeds, the last report is the least infeasible iterate. That of the active set
    method is preferred, since its penalties minimize the violation.
    """
    least_infeasible = None
    for method in methods:
        report = None
        try:
            for report in method():
                yield report
            return
        except FAILURES as error:
            failure = error.with_traceback(None)
            is_preferred = report is not None and report.phase == "active-set"
            if isinstance(error, Infeasible) and (is_preferred or least_infeasible is None):
                least_infeasible = report
    if least_infeasible is None:
        raise failure
    yield replace(least_infeasible, step_active_sets=None)  # It is not a further step.
    raise Infeasible
