"""Why a solve has failed, in the user's terms."""

from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.errors import ConvergenceError
from pdeopt.model.kinks import advice_on_kinks
from pdeopt.model.problem import is_linear_quadratic
from pdeopt.output.result import Result
from pdeopt.solvers.failures import Infeasible, Unbounded
from pdeopt.workflows.history import History


class InfeasibleError(ConvergenceError):
    """No feasible point was found on this mesh. A finer one may have some."""


def failure_of(
    discrete: DiscreteProblem, model: DiscreteModel, history: History, result: Result
) -> ConvergenceError:
    """The error for a history that has failed. Collective."""
    failure, problem = history.failure, discrete.problem
    if isinstance(failure, Unbounded):
        return ConvergenceError(
            "The problem is unbounded: the objective falls without end along a ray that keeps the "
            "equation and the constraints. Add a cost or a bound, and check the objective's signs.",
            result,
        )
    if isinstance(failure, Infeasible):
        if not is_linear_quadratic(problem):
            verdict = "The problem is infeasible, at least near this start"
        elif failure.is_proven:
            verdict = "The problem is infeasible"
        else:
            verdict = "No feasible point was found, so the problem may be infeasible"
        violations = discrete.describe_violations(history.report.iterate.x)
        advice = f"In the best compromise, {violations}. Loosen or drop a constraint."
        return InfeasibleError(f"{verdict}. {advice}", result)
    return ConvergenceError(f"{history.explanation()} {advice_on_kinks(problem)}".strip(), result)
