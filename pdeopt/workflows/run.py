"""One solve on one mesh: discretize, start, iterate, and report."""

import time
from dataclasses import dataclass, replace
from functools import partial

from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.transfer import Transfers
from pdeopt.domain.domain import cell_count, refinements_of
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.linalg.solver import LinearSolver
from pdeopt.model.problem import Problem, is_linear_quadratic
from pdeopt.output.result import Result, details_of
from pdeopt.solvers import starts
from pdeopt.solvers.model import Iterate, is_state_bound
from pdeopt.solvers.path import optimality_error
from pdeopt.solvers.progress import Infeasible
from pdeopt.workflows.context import solving
from pdeopt.workflows.iteration import Observer, Outcome, iterate
from pdeopt.workflows.job import Job
from pdeopt.workflows.keeper import Keeper, Place
from pdeopt.workflows.linear import choose_linear_solver
from pdeopt.workflows.options import Options
from pdeopt.workflows.results import adopt_result, make_result

_TOLERANCE, _TOLERANCE_WITH_STATE_BOUNDS = 1e-8, 1e-6
# The objective's error may be a small multiple of the residual.
_SAFETY, _NEAR_ROUNDING = 0.1, 1e-10
_START_ACCURACY = 1e-2


@dataclass(frozen=True)
class Solved:
    """A result, and the discrete problem that it solves."""

    result: Result
    discrete: DiscreteProblem
    model: DiscreteModel


def run(problem: Problem, options: Options, job: Job, place: Place) -> Solved:
    """The result, or a `ConvergenceError` or `Interrupted` that carries it. Collective."""
    with solving(problem.domain.mesh.comm, options):
        return _run(problem, options, job, place)


def _run(problem: Problem, options: Options, job: Job, place: Place) -> Solved:
    began = time.perf_counter()
    discrete = DiscreteProblem(problem, options.jit_options, options.form_compiler_options)
    keeper = Keeper(job, place, discrete, options)
    past = keeper.found
    options = options if past is None else _resuming(options, past)
    start = first_iterate(discrete, options.start, job.transfers)
    model = discrete.model_at(start.x)
    keeper.identify(model)
    linear = choose_linear_solver(options, discrete, job.transfers)
    tolerance, assembled = _tolerance(model, options), time.perf_counter()
    if past is not None:
        if _is_still_solved(past, model, start, linear, options):
            return Solved(adopt_result(discrete, past, start.x), discrete, model)
        start = replace(start, penalties=details_of(past).penalties)

    def result_of(outcome: Outcome) -> Result:
        seconds = {"assembly": assembled - began, "solution": time.perf_counter() - assembled}
        before = {} if past is None else details_of(past).seconds
        seconds = {phase: spent + before.get(phase, 0.0) for phase, spent in seconds.items()}
        return make_result(discrete, model, outcome, discrete.comm.bcast(seconds))

    observer = Observer(
        violation=discrete.violation,
        show=discrete.unknowns.write,
        pause=lambda outcome: keeper.after_step(partial(result_of, outcome)),
        level=place.level,
        past=past,
    )
    prepare = partial(_prepared, model, linear, options)
    outcome = iterate(model, start, linear, options, tolerance, observer, prepare)
    result = result_of(outcome)
    if isinstance(outcome.failure, Infeasible):
        violations = discrete.describe_violations(outcome.progress.iterate.x)
        where = "" if model.is_affine else ", at least near this start"
        message = (
            f"The problem is infeasible{where}. In the best compromise, {violations}. "
            "Loosen or drop a constraint."
        )
        raise ConvergenceError(message, result)
    if outcome.failure:
        raise ConvergenceError(outcome.explanation(), result)
    return Solved(keeper.keep(result), discrete, model)


def _resuming(options: Options, past: Result) -> Options:
    """The options without the stages that the checkpoint has behind it."""
    penalties, reached = options.penalties, max(details_of(past).penalties.values(), default=0.0)
    if penalties is not None and reached in penalties:
        penalties = penalties[list(penalties).index(reached) :]
    return replace(options, start=past, continuation=None, penalties=penalties)


def _is_still_solved(
    past: Result, model: DiscreteModel, start: Iterate, linear: LinearSolver, options: Options
) -> bool:
    """Whether a checkpoint solves this problem. Its own word is not enough."""
    tolerance = _tolerance(model, options)
    if not (past.converged and past.residual <= tolerance):
        return False
    penalty = None if options.penalties is None else options.penalties[-1]
    start = _prepared(model, linear, options, start)
    return optimality_error(model, start, linear, penalty) <= tolerance / _SAFETY


def _tolerance(model: DiscreteModel, options: Options) -> float:
    bounds_state = any(map(is_state_bound, model.constraints))
    tolerance = options.tolerance or (_TOLERANCE_WITH_STATE_BOUNDS if bounds_state else _TOLERANCE)
    return max(_SAFETY * tolerance, min(tolerance, _NEAR_ROUNDING))


def first_iterate(
    discrete: DiscreteProblem, start: str | Result | None, transfers: Transfers
) -> Iterate:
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
        iterate, handover = discrete.carry_over(details.functions, details.forces, transfers), None
        is_prolonged = start.converged and cell_count(details.mesh) < cell_count(domain.mesh)
        if is_prolonged and (known := details.handover):
            handover = discrete.carry_over(known.functions, known.forces, transfers)
            handover = replace(handover, penalties=known.penalties)
        return replace(
            iterate, is_warm=start.converged, is_prolonged=is_prolonged, handover=handover
        )
    start = start or ("zero" if is_linear_quadratic(discrete.problem) else "current")
    given = discrete.unknowns.primal if start == "current" else {}
    place = starts.at_bounds if start == "bounds" else starts.clipped
    return Iterate(
        place(discrete.constraints.enforced, discrete.carry_over(given, {}, transfers).x)
    )


def _prepared(
    model: DiscreteModel, linear: LinearSolver, options: Options, start: Iterate
) -> Iterate:
    """The start with the state and the adjoint that belong to it."""
    if isinstance(options.start, Result):
        handover = start.handover and _prepared(model, linear, options, start.handover)
        return replace(start, x=model.with_boundary_multipliers(start.x), handover=handover)
    if options.start == "unconstrained":
        return Iterate(starts.unconstrained(model, start.x, linear))
    return Iterate(starts.with_state_and_adjoint(model, start.x, linear, _START_ACCURACY))
