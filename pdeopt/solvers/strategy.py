"""Which method runs when. Each function is collective, and yields a report after every step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf

from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import Failure, LinearSolveError
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.solvers.active_set.forecast import while_promising
from pdeopt.solvers.active_set.stages import report_on, solve_in_stages
from pdeopt.solvers.algebraic import AlgebraicModel
from pdeopt.solvers.descent.curvature import is_semidefinite, looks_convex
from pdeopt.solvers.descent.full_space import FullSpace
from pdeopt.solvers.descent.method import descend
from pdeopt.solvers.descent.quadratic import with_affine_constraints
from pdeopt.solvers.descent.reduced_space import ReducedSpace, suits_reduced_space
from pdeopt.solvers.descent.saddles import past_saddles
from pdeopt.solvers.descent.subproblem import Subproblems
from pdeopt.solvers.failures import Infeasible, Stalled, Unbounded
from pdeopt.solvers.interior_point.crossover import central_path_with_crossover
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.least_squares.method import LeastSquares
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.solvers.options import MethodOptions
from pdeopt.solvers.system.newton import Globalization
from pdeopt.solvers.verdict.certificates import proves_unbounded, seems_infeasible
from pdeopt.solvers.verdict.verification import judged, newton_decrement, verified

# For each method on a quadratic problem that is convex, and on one that may lead nowhere.
_MAX_STEPS, _MAX_STEPS_IN_DOUBT = 300, 40
_NEARLY_FEASIBLE = 1e-4


def solve_model(
    model: Model, start: Iterate, linear: Inverse, tolerance: float, options: MethodOptions
) -> Reports:
    """Newton's method for convex problems, and a descent to a local minimum for the others."""
    is_nonlinear = any(c.nonlinear for c in model.constraints)
    if is_nonlinear and not (model.is_variational and _is_default(options)):
        raise ProblemError(
            "A constraint that is not affine needs an objective, and the default method: leave out "
            "the options of the papers' algorithms."
        )
    is_affine = model.is_affine and not is_nonlinear
    problem = (model, start, linear, tolerance, options)
    if not model.is_variational or (is_affine and model.is_convex):
        steps = _newton_steps(*problem, is_convex=is_affine)
        return _naming_a_ray(model, steps) if model.is_variational else steps

    subproblems: Subproblems = FullSpace(_solve_subproblem, linear, tolerance)
    at_once = descends_at_once(model, options)
    if at_once and isinstance(model, ControlModel) and suits_reduced_space(model):
        subproblems = ReducedSpace(model, linear, tolerance, subproblems)

    def descent(origin: Iterate) -> Reports:
        judge = partial(judged, model, tolerance=tolerance, decrement=subproblems.decrement)
        return verified(partial(descend, model, subproblems), judge, origin, tolerance)

    if at_once:
        steps = descent(start)
    else:
        is_convex = is_affine and looks_convex(model, start.x)
        steps = _newton_steps(*problem, is_convex=is_convex)
        if options.may_change_method and not (is_convex and is_semidefinite(model, start.x)):
            steps = _then(steps, partial(descent, start), (Stalled,) if is_convex else (Failure,))
    further = descent if options.may_change_method else None
    steps = past_saddles(steps, model, start, subproblems, tolerance, further)
    return _naming_a_ray(model, steps) if is_affine else steps


def descends_at_once(model: Model, options: MethodOptions) -> bool:
    """Whether the descent comes first, and finds its own start.

    It does for nonlinear constraints, and for a nonlinear control problem unless the options ask
    for one of the papers' algorithms.
    """
    is_nonlinear = isinstance(model, ControlModel) and not (model.is_affine or model.needs_balance)
    return _is_default(options) and (is_nonlinear or any(c.nonlinear for c in model.constraints))


def examine(
    model: Model,
    iterate: Iterate,
    linear: Inverse,
    tolerance: float,
    penalty: float | None = None,
) -> Report:
    """The test of optimality on a given iterate, for the problem or the one with this penalty."""
    report = report_on(with_affine_constraints(model, iterate), iterate, linear, penalty)
    decrement = partial(newton_decrement, linear)
    return judged(model, report, tolerance, decrement, is_regularized=penalty is not None)[0]


def _if_solved(model: Model, start: Iterate, linear: Inverse, tolerance: float) -> Report | None:
    """The report on a start that needs no step. Any gradient gets one, however little it gains."""
    report, _ = judged(model, report_on(model, start, linear), tolerance, lambda *_: inf)
    return replace(report, phase="interior-point") if report.error <= tolerance else None


def _is_default(options: MethodOptions) -> bool:
    return options.may_change_method and not options.tunes_active_sets


def _newton_steps(
    model: Model,
    start: Iterate,
    linear: Inverse,
    tolerance: float,
    options: MethodOptions,
    *,
    is_convex: bool,
) -> Reports:
    """Newton's method on active sets comes first, and a safe method takes over from it."""

    def stages(
        kind: Callable[[], Globalization] | None, origin: Iterate, accuracy: float
    ) -> Reports:
        own = options if origin is start else options.for_a_solved_start()
        return solve_in_stages(model, origin, linear, accuracy, own, kind)

    def promising(origin: Iterate, accuracy: float) -> Reports:
        return while_promising(model, origin, accuracy, partial(stages, None, origin, accuracy))

    def path(origin: Iterate, accuracy: float) -> Reports:
        return central_path_with_crossover(model, origin, linear, accuracy)

    def tested(method: Callable[[Iterate, float], Reports]) -> Callable[[], Reports]:
        if isinstance(model, AlgebraicModel):  # Its own residual is each row's backward error.
            return partial(method, start, tolerance)
        judge = partial(
            judged,
            model,
            tolerance=tolerance,
            decrement=partial(newton_decrement, linear),
            is_regularized=options.penalties is not None,
        )
        return partial(verified, method, judge, start, tolerance)

    kinds = (None, partial(LeastSquares, options.petsc_options_prefix))
    active_sets, least_squares = (tested(partial(stages, kind)) for kind in kinds)
    is_from_this_mesh = start.is_warm and not start.is_prolonged
    if not options.may_change_method:
        methods = [least_squares if options.method == "least-squares" else active_sets]
    elif not is_convex:
        methods = [active_sets]
    elif options.tunes_active_sets:
        methods = [active_sets, tested(path)]
    elif is_from_this_mesh and (solution := _if_solved(model, start, linear, tolerance)):
        return iter([solution])
    elif not model.constraints or any(c.admissible.cones() is None for c in model.constraints):
        methods = [active_sets]
    else:  # The central path fails if the problem is infeasible. Penalties then show by how much.
        methods = [tested(promising), tested(path), active_sets]
    steps = _first_that_succeeds(model, methods)
    if not model.is_variational and options.may_change_method:
        # Without an objective to lower, the safe method is to lower the residual.
        return _then(steps, least_squares, (Stalled, LinearSolveError))
    return steps


def _solve_subproblem(model: Model, start: Iterate, linear: Inverse, tolerance: float) -> Reports:
    """A quadratic problem of the descent, as if it were convex."""
    problem = (model, start, linear, tolerance)
    active_sets = partial(solve_in_stages, *problem)
    trial = partial(while_promising, model, start, tolerance, active_sets)
    methods = [trial, partial(central_path_with_crossover, *problem), active_sets]
    limit = _MAX_STEPS if looks_convex(model, start.x) else _MAX_STEPS_IN_DOUBT
    return _first_that_succeeds(model, [partial(_at_most, limit, method) for method in methods])


def _at_most(limit: int, method: Callable[[], Reports]) -> Reports:
    for count, report in enumerate(method()):
        if count > limit:
            raise Stalled("a quadratic problem takes too many steps")
        yield report


def _then(
    steps: Reports, method: Callable[[], Reports], failures: tuple[type[Failure], ...]
) -> Reports:
    """The steps, and the method's if they fail in one of these ways."""
    failure = None
    for attempt in (partial(iter, steps), method):
        try:
            yield from attempt()
            return
        except failures as error:
            failure = error.after(failure).with_traceback(None)
    assert failure is not None
    raise failure


def _naming_a_ray(model: Model, steps: Reports) -> Reports:
    """The steps. They end with `Unbounded` once one that falls steeply is shown to be a ray."""
    previous: BlockVector | None = None
    lowest = None
    for report in steps:
        yield report
        if report.is_step and previous is not None and lowest is not None:
            x, is_runaway = report.iterate.x, report.objective < lowest - abs(lowest) / 10
            if is_runaway and report.objective < 0 and proves_unbounded(model, x, x - previous):
                raise Unbounded
        if report.is_step or previous is None:
            previous, lowest = report.iterate.x, report.objective


def _first_that_succeeds(model: Model, methods: Sequence[Callable[[], Reports]]) -> Reports:
    """One method after the other.

    If none succeeds and the violation has stayed, the last report is the best compromise. That of
    the active set method is preferred, since its penalties minimize the violation.
    """
    may_be_infeasible = any(not constraint.is_box for constraint in model.constraints)
    compromise, is_proven, failure = None, False, None
    for method in methods:
        suspect = None
        try:
            for report in method():
                if may_be_infeasible and report.is_step:
                    suspect = _suspect(suspect, report)
                yield report
            return
        except Infeasible:
            suspect, is_proven = report, True
        except Failure as error:
            failure = error.after(failure).with_traceback(None)
        if suspect is not None and (compromise is None or suspect.phase == "active-set"):
            compromise = suspect
        if is_proven and compromise is not None and compromise.phase == "active-set":
            break
    if compromise is None:
        assert failure is not None
        raise failure
    yield replace(compromise, step_active_sets=None)  # It is not a further step.
    raise Infeasible(is_proven=is_proven).after(failure)


def _suspect(known: Report | None, report: Report) -> Report | None:
    """The first of the steps that seem infeasible, since later ones drown in rounding errors."""
    if report.error < _NEARLY_FEASIBLE:
        return None
    return known or (report if seems_infeasible(report) else None)
