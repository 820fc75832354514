"""One solve on one mesh: discretize, start, iterate, and report."""

import time
from functools import partial

from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.transfer import Transfers
from pdeopt.errors import ConvergenceError
from pdeopt.linalg.solver import LinearSolver
from pdeopt.model.problem import Problem, is_linear_quadratic
from pdeopt.output.result import Result, details_of
from pdeopt.solvers import starts
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.model import STATE, Iterate
from pdeopt.solvers.progress import Infeasible
from pdeopt.workflows.iteration import Observer, iterate
from pdeopt.workflows.linear import choose_linear_solver
from pdeopt.workflows.options import Options
from pdeopt.workflows.results import make_result

_TOLERANCE, _TOLERANCE_WITH_STATE_BOUNDS = 1e-8, 1e-6
# The objective's error may be a small multiple of the residual.
_SAFETY, _NEAR_ROUNDING = 0.1, 1e-10
_START_ACCURACY = 1e-2


def run(problem: Problem, options: Options, transfers: Transfers, level: int) -> Result:
    """The result, or a `ConvergenceError` that carries it. Collective."""
    began = time.perf_counter()
    discrete = DiscreteProblem(problem, options.jit_options, options.form_compiler_options)
    linear = choose_linear_solver(options, problem, discrete.unknowns, transfers)
    start = _first_iterate(discrete, options, transfers)
    model = discrete.model_at(start.x)
    assembled = time.perf_counter()

    observer = Observer(discrete.violation, discrete.unknowns.write, level)
    prepare = partial(_prepared, model, linear, options)
    outcome = iterate(model, start, linear, options, _tolerance(model, options), observer, prepare)
    seconds = {"assembly": assembled - began, "solution": time.perf_counter() - assembled}
    result = make_result(discrete, model, outcome, seconds)
    if isinstance(outcome.failure, Infeasible):
        violations = discrete.describe_violations(outcome.progress.iterate.x)
        where = "" if model.is_affine else ", at least near this start"
        message = f"The problem is infeasible{where}. In the best compromise, {violations}."
        raise ConvergenceError(message, result)
    if outcome.failure:
        raise ConvergenceError(outcome.explanation(), result)
    return result


def _tolerance(model: DiscreteModel, options: Options) -> float:
    bounds_state = any(
        constraint.enforcement is Enforcement.PENALTY and list(constraint.gradient) == [STATE]
        for constraint in model.constraints
    )
    tolerance = options.tolerance or (_TOLERANCE_WITH_STATE_BOUNDS if bounds_state else _TOLERANCE)
    return max(_SAFETY * tolerance, min(tolerance, _NEAR_ROUNDING))


def _first_iterate(discrete: DiscreteProblem, options: Options, transfers: Transfers) -> Iterate:
    if isinstance(options.start, Result):
        details = details_of(options.start)
        functions = {name: field.function for name, field in details.unknowns.items()}
        return discrete.carry_over(functions, details.forces, transfers)
    start = options.start or ("zero" if is_linear_quadratic(discrete.problem) else "current")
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
        return Iterate(model.with_boundary_multipliers(start.x), start.forces)
    if options.start == "unconstrained":
        return Iterate(starts.unconstrained(model, start.x, linear))
    return Iterate(starts.with_state_and_adjoint(model, start.x, linear, _START_ACCURACY))
