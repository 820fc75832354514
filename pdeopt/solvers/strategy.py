"""Which method runs when. Each function is collective, and yields a report after every step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from pdeopt.errors import ProblemError
from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.solvers.active_set.forecast import while_promising
from pdeopt.solvers.active_set.stages import solve_in_stages
from pdeopt.solvers.descent.curvature import looks_convex
from pdeopt.solvers.descent.full_space import FullSpace
from pdeopt.solvers.descent.method import descend
from pdeopt.solvers.descent.reduced_space import ReducedSpace, suits_reduced_space
from pdeopt.solvers.descent.saddles import past_saddles
from pdeopt.solvers.descent.subproblem import Subproblems
from pdeopt.solvers.failures import FAILURES, Infeasible, Stalled
from pdeopt.solvers.interior_point.crossover import central_path_with_crossover
from pdeopt.solvers.iterate import Iterate, Reports
from pdeopt.solvers.least_squares.method import LeastSquares
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.solvers.options import MethodOptions
from pdeopt.solvers.system.duality import report_if_solved

# For each method on a quadratic problem that is convex, and on one that may lead nowhere.
_MAX_STEPS, _MAX_STEPS_IN_DOUBT = 300, 40


def solve_model(
    model: Model, start: Iterate, linear: LinearSolver, tolerance: float, options: MethodOptions
) -> Reports:
    """Newton's method for convex problems, and a descent to a local minimum for the others."""
    is_nonlinear = any(c.nonlinear for c in model.constraints)
    is_convex = model.is_affine and not is_nonlinear
    is_convex = is_convex and (not model.is_variational or looks_convex(model, start.x))
    if is_nonlinear and not (model.is_variational and _is_default(options)):
        raise ProblemError(
            "A constraint that is not affine needs an objective, and the default method: leave out "
            "the options of the papers' algorithms."
        )
    if is_convex or not model.is_variational:
        return _newton_steps(model, start, linear, tolerance, options, is_convex=is_convex)

    subproblems: Subproblems = FullSpace(_solve_subproblem, linear, tolerance)
    if descends_at_once(model, options):
        if isinstance(model, ControlModel) and suits_reduced_space(model):
            subproblems = ReducedSpace(model, linear, tolerance, subproblems)
        steps = descend(model, start, subproblems, tolerance)
    else:
        steps = _newton_steps(model, start, linear, tolerance, options, is_convex=False)
        if options.may_change_method:
            steps = _then(steps, partial(descend, model, start, subproblems, tolerance), FAILURES)
    may_descend = options.may_change_method
    return past_saddles(steps, model, start, subproblems, tolerance, may_descend=may_descend)


def descends_at_once(model: Model, options: MethodOptions) -> bool:
    """Whether the descent comes first, and finds its own start.

    It does for nonlinear constraints, and for a nonlinear control problem unless the options ask
    for one of the papers' algorithms.
    """
    is_nonlinear = isinstance(model, ControlModel) and not (model.is_affine or model.needs_balance)
    return _is_default(options) and (is_nonlinear or any(c.nonlinear for c in model.constraints))


def _is_default(options: MethodOptions) -> bool:
    return options.may_change_method and not options.tunes_active_sets


def _newton_steps(
    model: Model,
    start: Iterate,
    linear: LinearSolver,
    tolerance: float,
    options: MethodOptions,
    *,
    is_convex: bool,
) -> Reports:
    """Newton's method on active sets comes first, and a safe method takes over from it."""
    problem = (model, start, linear, tolerance)
    active_sets = partial(solve_in_stages, *problem, options)
    least_squares = partial(solve_in_stages, *problem, options, LeastSquares)
    central_path = partial(central_path_with_crossover, *problem)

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
    steps = _first_that_succeeds(methods)
    if not model.is_variational and options.may_change_method:
        # Without an objective to lower, the safe method is to lower the residual.
        return _then(steps, least_squares, (Stalled, LinearSolveError))
    return steps


def _solve_subproblem(
    model: Model, start: Iterate, linear: LinearSolver, tolerance: float
) -> Reports:
    """A quadratic problem of the descent, as if it were convex."""
    problem = (model, start, linear, tolerance)
    active_sets = partial(solve_in_stages, *problem)
    trial = partial(while_promising, model, start, tolerance, active_sets)
    methods = [trial, partial(central_path_with_crossover, *problem), active_sets]
    limit = _MAX_STEPS if looks_convex(model, start.x) else _MAX_STEPS_IN_DOUBT
    return _first_that_succeeds([partial(_at_most, limit, method) for method in methods])


def _at_most(limit: int, method: Callable[[], Reports]) -> Reports:
    for count, report in enumerate(method()):
        if count > limit:
            raise Stalled("a quadratic problem takes too many steps")
        yield report


def _then(
    steps: Reports, method: Callable[[], Reports], failures: tuple[type[Exception], ...]
) -> Reports:
    """The steps, and the method's if they fail in one of these ways."""
    try:
        yield from steps
    except failures:
        yield from method()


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
