"""`sensitivity`: how the optimum changes with a Constant."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeopt.discretization.analysis.variation import Ends, Variation
from pdeopt.discretization.blocks import ADJOINT, STATE
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.errors import ConvergenceError, ProblemError, warn
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.model.expressions import expanded
from pdeopt.model.problem import Problem, may_contain, prepared
from pdeopt.output.result import Result, details_of
from pdeopt.parallel import Array
from pdeopt.solvers.active_set.stages import optimality_error
from pdeopt.solvers.constraint import l1_cost
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model
from pdeopt.solvers.sensitivity import solution_change
from pdeopt.workflows.context import solving
from pdeopt.workflows.keywords import DiscreteKeywords, documenting_options
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import first_iterate

_STALE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The derivatives of an optimum by a Constant.

    Attributes:
        objective: Of the optimal value.
        state, control, adjoint: Of the solution, as in a `Result`.
        is_differentiable: False where strict complementarity fails. The solution's derivatives
            then hold on the present active set, and so to one side at most.
        degenerate_points: Where a constraint is active with a zero multiplier, and is moved.
    """

    objective: float
    state: fem.Function = field(repr=False)
    control: Any = field(repr=False)
    adjoint: fem.Function | None = field(repr=False)
    is_differentiable: bool
    degenerate_points: int


@documenting_options
def sensitivity(
    result: Result,
    constant: fem.Constant,
    direction: npt.ArrayLike | None = None,
    **options: Unpack[DiscreteKeywords],
) -> Sensitivity:
    """Differentiate the optimum by a Constant, with one more Newton system. Collective.

    It warns if the solution is not differentiable.

    Args:
        result: A converged result, whose problem has not been changed since.
        constant: One in the forms, the bounds, the boundary values or the sparsity.
        direction: In which the Constant changes, if it is no scalar.
    """
    problem, towards = _checked(result, constant, direction)
    settings, transfers = Options.parse(options), Transfers()
    discretize = partial(
        DiscreteProblem, problem, settings.jit_options, settings.form_compiler_options
    )
    with solving(problem.domain.mesh.comm, settings):
        discrete = discretize()
        with discrete.unknowns.preserved():
            linear = discrete.linear_solver(
                settings.linear_solver, settings.petsc_options_prefix, transfers
            )
            model, solution = _solution(discrete, result, linear, transfers)
            ends, is_smooth = Variation(discretize, model, solution.x, constant, towards).ends()
            try:
                derivative = solution_change(model, solution, list(ends.values()), linear)
            except LinearSolveError as failure:
                raise ConvergenceError(f"The sensitivity was not found: {failure}.") from None
            rate = 1 / (max(ends) - min(ends)) * derivative.change
            objective = _explicit_rate(discrete, solution.x, constant, towards)
            objective += _implicit_rate(model, ends, solution.x, rate)
            discrete.unknowns.write(rate)
            functions = {name: f.copy() for name, f in discrete.unknowns.functions.items()}

    doubt = None
    if derivative.degenerate:
        doubt = f"strict complementarity fails at {derivative.degenerate} points"
    elif not is_smooth:
        doubt = "the data have a kink at this value, or bounds cross to one side of it"
    elif not derivative.is_solved:
        doubt = "the active constraints are dependent"
    if doubt:
        warn(f"The derivatives hold to one side at most: {doubt}.")
    controls = tuple(functions[name] for name in discrete.unknowns.controls)
    return Sensitivity(
        objective=objective,
        state=functions[STATE],
        control=controls[0] if isinstance(problem.control, fem.Function) else controls or None,
        adjoint=functions.get(ADJOINT),
        is_differentiable=doubt is None,
        degenerate_points=derivative.degenerate,
    )


def _checked(
    result: Result, constant: fem.Constant, direction: npt.ArrayLike | None
) -> tuple[Problem, Array]:
    if not isinstance(result, Result) or result.problem is None or not result.converged:
        raise ProblemError("sensitivity takes the converged Result of a solve in this program.")
    if not isinstance(constant, fem.Constant) or not may_contain(result.problem, constant):
        raise ProblemError(
            "sensitivity takes a dolfinx.fem.Constant that the problem contains. After a nested "
            "solve, that is the one which build made for the finest level."
        )
    towards = np.asarray(1.0 if direction is None else direction, dtype=float)
    if towards.shape != constant.ufl_shape or not 0 < np.linalg.norm(towards) < np.inf:
        raise ProblemError(f"direction must have shape {constant.ufl_shape}, and not be zero.")
    return result.problem, towards


def _solution(
    discrete: DiscreteProblem, result: Result, linear: LinearSolver, transfers: Transfers
) -> tuple[DiscreteModel, Iterate]:
    """The model and the result's iterate, with no multiplier where a constraint is not active."""
    start = first_iterate(discrete, result, transfers)
    model = discrete.model_at(start.x)
    x, multipliers = model.with_boundary_multipliers(start.x), dict(start.multipliers)
    if optimality_error(model, Iterate(x, multipliers), linear) > _STALE:
        raise ProblemError("The result does not solve its problem any more. Solve it again.")
    pairs = zip(discrete.constraints.sampled, details_of(result).constraints, strict=True)
    for rows, fields in ((s.rows, fields) for s, fields in pairs if s.rows.name in multipliers):
        is_active = np.repeat(numbering.read(fields.active_set.function), rows.admissible.width)
        multipliers[rows.name] = multipliers[rows.name] * is_active
    return model, Iterate(x, multipliers)


def _implicit_rate(model: Model, ends: Ends, x: BlockVector, rate: BlockVector) -> float:
    """The objective's change through the unknowns, and that of the L1 cost."""
    primal = [name for name in rate if name != ADJOINT]
    gradient = model.residual((0.0 * x).replacing(x.only(primal))).only(primal)
    low, high = (l1_cost(end.constraints, x + shift * rate) for shift, (end, _) in ends.items())
    return gradient.dot(rate, model.comm) + (high - low) / (max(ends) - min(ends))


def _explicit_rate(
    discrete: DiscreteProblem, x: BlockVector, constant: fem.Constant, towards: Array
) -> float:
    """The objective's own derivative. A difference would lose a small cost's share to rounding."""
    problem = discrete.problem
    if problem.objective is None:
        return np.nan
    form = expanded(prepared(problem, problem.objective))
    if constant not in form.constants():
        return 0.0
    zero, along = (fem.Constant(problem.domain.mesh, value) for value in (0.0, towards))
    distance = ufl.variable(zero)
    discrete.unknowns.write(x)
    rate = ufl.diff(ufl.replace(form, {constant: constant + distance * along}), distance)
    return discrete.unknowns.assembler.scalar(expanded(rate))
