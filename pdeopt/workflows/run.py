"""One solve on one mesh: discretize, start, iterate, and report."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdeopt.discretization.blocks import is_state_bound
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.equilibrated import equilibrated
from pdeopt.domain.domain import cell_count, refinements_of
from pdeopt.errors import ProblemError
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.model.problem import Problem, is_linear_quadratic
from pdeopt.output.result import Result, details_of
from pdeopt.solvers.descent.quadratic import with_affine_constraints
from pdeopt.solvers.descent.start import feasible_start, within_bounds
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate, Reports
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.solvers.strategy import descends_at_once, examine, solve_model
from pdeopt.solvers.system import starts
from pdeopt.workflows.checkpointing import Checkpointer, LevelInfo
from pdeopt.workflows.context import solving
from pdeopt.workflows.explanation import failure_of
from pdeopt.workflows.history import History
from pdeopt.workflows.job import Job
from pdeopt.workflows.options import Options
from pdeopt.workflows.results import adopt_result, make_result

TOLERANCE, _TOLERANCE_WITH_STATE_BOUNDS = 1e-8, 1e-6
# The objective's error may be a small multiple of the residual.
_SAFETY, _NEAR_ROUNDING = 0.1, 1e-10
_START_ACCURACY = 1e-2


@dataclass(frozen=True)
class Solved:
    """A result, and the discrete problem that it solves."""

    result: Result
    discrete: DiscreteProblem
    model: DiscreteModel


def run(
    problem: Problem, options: Options, job: Job, info: LevelInfo, past: Result | None = None
) -> Solved:
    """The result, or a `ConvergenceError` or `Interrupted` that carries it. Collective.

    It goes on from the level's checkpoint, or else from the `past` result on the same mesh.
    """
    with solving(problem.domain.mesh.comm, options):
        solved = _run(problem, options, job, info, past)
    job.latest = solved.result
    return solved


def accuracy_of(result: Result) -> float:
    """The least tolerance that a converged result meets."""
    return result.residual / _SAFETY


def _run(
    problem: Problem, options: Options, job: Job, info: LevelInfo, past: Result | None
) -> Solved:
    began = time.perf_counter()
    discrete = DiscreteProblem(problem, options, job.transfers)
    checkpointer = Checkpointer(job, info, discrete, options)
    past = checkpointer.found or past
    options = options if past is None else _resuming(options, past)
    start = first_iterate(discrete, options.start)
    model = discrete.model_at(start.x)
    checkpointer.identify(model)
    linear = discrete.newton_inverse(model)
    tolerance, assembled = _tolerance(model, options), time.perf_counter()
    if past is not None:
        if _is_still_solved(past, model, start, linear, options):
            return Solved(adopt_result(discrete, past, start.x), discrete, model)
        start = replace(start, penalties=details_of(past).penalties)

    history = History(model, linear, discrete.violations, info.level, past)

    def result_so_far() -> Result:
        seconds = {"assembly": assembled - began, "solution": time.perf_counter() - assembled}
        before = {} if past is None else details_of(past).seconds
        seconds = {phase: spent + before.get(phase, 0.0) for phase, spent in seconds.items()}
        return make_result(discrete, model, history, discrete.comm.bcast(seconds))

    history.solve(
        start,
        partial(_begin, model, start, linear, tolerance, options),
        tolerance,
        options,
        show=discrete.unknowns.write,
        between_steps=partial(checkpointer.after_step, result_so_far),
    )
    result = result_so_far()
    if history.failure:
        raise failure_of(discrete, model, history, result)
    return Solved(checkpointer.keep(result), discrete, model)


def _resuming(options: Options, past: Result) -> Options:
    """The options without the stages that the checkpoint has behind it."""
    penalties, reached = options.penalties, max(details_of(past).penalties.values(), default=0.0)
    if penalties is not None and reached in penalties:
        penalties = penalties[list(penalties).index(reached) :]
    return replace(options, start=past, continuation=None, penalties=penalties)


def _is_still_solved(
    past: Result, model: DiscreteModel, start: Iterate, linear: Inverse, options: Options
) -> bool:
    """Whether a checkpoint solves this problem. Its stored claim to be solved is not trusted."""
    tolerance = _tolerance(model, options)
    if not (past.converged and past.residual <= tolerance):
        return False
    penalty = None if options.penalties is None else options.penalties[-1]
    start = _with_state(model, options, start)
    system, scaling = equilibrated(model, start.x)
    found = examine(system, scaling.scaled_iterate(start), linear, tolerance, penalty)
    return found.error <= tolerance / _SAFETY


def _tolerance(model: DiscreteModel, options: Options) -> float:
    bounds_state = any(map(is_state_bound, model.constraints))
    tolerance = options.tolerance_or(_TOLERANCE_WITH_STATE_BOUNDS if bounds_state else TOLERANCE)
    return max(_SAFETY * tolerance, min(tolerance, _NEAR_ROUNDING))


def first_iterate(discrete: DiscreteProblem, start: str | Result | None) -> Iterate:
    """The iterate that the option `start` asks for. Collective."""
    if isinstance(start, Result):
        details = details_of(start)
        domain = discrete.problem.domain
        levels = [domain.mesh, *(refinement.coarse for refinement in refinements_of(domain))]
        if start.problem is not None and start.problem.domain.mesh not in levels:
            raise ProblemError(
                "The start lives on another mesh. It must come from the same Domain, from one "
                "that was refined into it, or from load_result."
            )
        iterate = discrete.carry_over(details.functions, details.multipliers)
        path_point = None
        is_prolonged = start.converged and cell_count(details.mesh) < cell_count(domain.mesh)
        if is_prolonged and (known := details.path_point):
            path_point = discrete.carry_over(known.functions, known.multipliers)
            path_point = replace(path_point, penalties=known.penalties, is_prolonged=True)
        return replace(
            iterate, is_warm=start.converged, is_prolonged=is_prolonged, path_point=path_point
        )
    start = start or ("zero" if is_linear_quadratic(discrete.problem) else "current")
    given = discrete.unknowns.primal if start == "current" else {}
    place = starts.start_at_bounds if start == "bounds" else starts.clipped
    constraints = discrete.constraints.enforced
    x = place(constraints, discrete.carry_over(given, {}).x)
    if given and discrete.unknowns.controls and not is_linear_quadratic(discrete.problem):
        x = within_bounds(constraints, discrete.with_first_guess(x), discrete.unknowns.fixed)
    return Iterate(x)


def _begin(
    model: DiscreteModel, start: Iterate, linear: Inverse, tolerance: float, options: Options
) -> Reports:
    """Prepare the start, and run the methods in units of their own."""
    start = _with_state(model, options, start)
    system, scaling = equilibrated(model, start.x)
    start = _with_adjoint(system, linear, options, scaling.scaled_iterate(start))
    return map(scaling.original_report, solve_model(system, start, linear, tolerance, options))


def _with_state(model: DiscreteModel, options: Options, start: Iterate) -> Iterate:
    """The start with the state that a nonlinear equation gives for it."""
    if isinstance(options.start, Result):
        path_point = start.path_point and _with_state(model, options, start.path_point)
        return replace(start, x=model.with_boundary_multipliers(start.x), path_point=path_point)
    if not isinstance(model, ControlSystem) or model.is_affine or model.needs_balance:
        return start
    x = model.with_state_guessed(start.x)
    system, scaling = equilibrated(model, x)
    # Where these controls have no sensible state, the descent looks for others near the guess.
    may_search = descends_at_once(model, options) and np.isfinite(model.objective(start.x))
    try:
        x = scaling.original(feasible_start(system, scaling.scaled(x)))
    except Stalled:
        if may_search:
            return start
        raise
    model.check_objective(x)
    return start if may_search and starts.is_wild(model, x, start.x) else Iterate(x)


def _with_adjoint(model: Model, linear: Inverse, options: Options, start: Iterate) -> Iterate:
    """The start with the state and the adjoint that belong to it, unless a method finds those."""
    needs_balance = isinstance(model, ControlModel) and model.needs_balance
    if isinstance(options.start, Result) or needs_balance:
        return start
    if options.start == "unconstrained":
        return Iterate(starts.unconstrained(with_affine_constraints(model, start), start.x, linear))
    if descends_at_once(model, options):
        return start
    return Iterate(starts.with_state_and_adjoint(model, start.x, linear, _START_ACCURACY))
