"""Why a solve has failed, in the user's terms."""

import numpy as np

from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.equilibrated import equilibrated
from pdeopt.errors import ConvergenceError
from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.model.kinks import advice_on_kinks
from pdeopt.model.problem import is_linear_quadratic
from pdeopt.output.result import Result
from pdeopt.parallel import largest
from pdeopt.solvers.failures import Infeasible, Unbounded
from pdeopt.solvers.model import ControlModel
from pdeopt.workflows.history import History

# The optimality system squares this factor, and the mesh's own condition number with it.
_NEARLY_SINGULAR = 1e4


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
            verdict = "No feasible point was found, though there may be one"
        violations = discrete.describe_violations(history.report.iterate.x)
        violations = violations or "the equation does not hold"
        advice = f"In the best compromise, {violations}. Loosen or drop a constraint."
        error = ConvergenceError(f"{verdict}. {advice}", result)
        error._is_infeasible = True
        return error
    parts = (history.explanation(), _advice_on_singularity(model), advice_on_kinks(problem))
    return ConvergenceError(" ".join(filter(None, parts)), result)


def _advice_on_singularity(model: DiscreteModel) -> str:
    """Advice on a nearly singular equation, from one solve that shows how it magnifies a load."""
    if not isinstance(model, ControlSystem) or not model.is_affine:
        return ""
    system, scaling = equilibrated(model, model.first_point)
    assert isinstance(system, ControlModel)
    operator = system.operator(scaling.scaled(model.first_point), model.adjoints)
    random = np.random.default_rng(model.comm.rank)
    load = BlockVector()
    for (row, _), block in operator.items():
        load += {row: block.row_norms * random.random(block.local_shape[0])}
    try:
        free = {name: ~model.fixed[name] for name in model.adjoints}
        system.equation_inverse.prepare(Submatrix(model.comm, operator, free))
        response = system.equation_inverse.solve(load, 1e-3).flat()
    except LinearSolveError:
        return "The equation may be singular, since it could not be solved on its own."
    if (factor := largest(model.comm, response) * model.layout.epsilon()) < _NEARLY_SINGULAR:
        return ""
    return (
        f"The equation is nearly singular or unstable: it magnifies some loads {factor:.0e} times "
        "as much as diffusion would. Check for a missing boundary condition, or a weak gauge."
    )
