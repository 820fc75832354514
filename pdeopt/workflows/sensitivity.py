"""`sensitivity`: how the optimum changes with a Constant."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from pdeopt.discretization.analysis.variation import Ends, Variation
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.equilibrated import equilibrated
from pdeopt.errors import ConvergenceError, ProblemError, warn
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.model.expressions import expanded
from pdeopt.model.problem import Problem, may_contain
from pdeopt.model.validation import as_tuple
from pdeopt.output.result import Result, details_of
from pdeopt.parallel import Array, total
from pdeopt.solvers.constraint import l1_cost
from pdeopt.solvers.descent.quadratic import with_affine_constraints
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.sensitivity import solution_change
from pdeopt.solvers.strategy import examine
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
    state: Any = field(repr=False)
    control: Any = field(repr=False)
    adjoint: Any = field(repr=False)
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
    settings = Options.agreed(problem.domain.mesh.comm, options)
    discretize = partial(DiscreteProblem, problem, settings, Transfers())
    with solving(problem.domain.mesh.comm, settings):
        discrete = discretize()
        with discrete.unknowns.step.preserved():
            whole, found = _solution(discrete, result)
            linear = discrete.newton_inverse(whole)
            system, scaling = equilibrated(whole, found.x)
            solution = scaling.scaled_iterate(found)
            if examine(system, solution, linear, _STALE).error > _STALE:
                raise ProblemError(
                    "The result does not solve its problem any more. Solve it again."
                )
            solution = _on_active_sets(discrete, result, solution)
            model = with_affine_constraints(system, solution)
            variation = Variation(discretize, model, solution.x, scaling, constant, towards)
            ends, is_smooth = variation.ends()
            try:
                derivative = solution_change(model, solution, list(ends.values()), linear)
            except LinearSolveError as failure:
                raise ConvergenceError(f"The sensitivity was not found: {failure}.") from None
            rate = 1 / (max(ends) - min(ends)) * derivative.change
            objective = _explicit_rate(discrete, whole, found.x, constant, towards)
            objective += _implicit_rate(model, ends, solution.x, rate)
            functions = discrete.unknowns.copies(scaling.original(rate))

    doubt = None
    if derivative.degenerate:
        doubt = f"strict complementarity fails at {derivative.degenerate} points"
    elif not is_smooth:
        doubt = "the data have a kink at this value, or bounds cross to one side of it"
    elif not derivative.is_solved:
        doubt = "the active constraints are dependent"
    if doubt:
        warn(f"The derivatives hold to one side at most: {doubt}.")
    return Sensitivity(
        objective=objective,
        **details_of(result).as_given(functions),
        is_differentiable=doubt is None,
        degenerate_points=derivative.degenerate,
    )


def _checked(
    result: Result, constant: fem.Constant, direction: npt.ArrayLike | None
) -> tuple[Problem, Array]:
    if not isinstance(result, Result) or result.problem is None or not result.converged:
        raise ProblemError("sensitivity takes the converged Result of a solve in this program.")
    if result.problem.time is not None:
        raise ProblemError("sensitivity treats steady problems only. Use parameter_study.")
    if not isinstance(constant, fem.Constant) or not may_contain(result.problem, constant):
        raise ProblemError(
            "sensitivity takes a dolfinx.fem.Constant that the problem contains. After a nested "
            "solve, that is the one which build made for the finest level."
        )
    if any(constant is control for control in as_tuple(result.problem.control)):
        raise ProblemError("sensitivity takes a Constant of the data, and this one is a control.")
    towards = np.asarray(1.0 if direction is None else direction, dtype=float)
    if towards.shape != constant.ufl_shape or not 0 < np.linalg.norm(towards) < np.inf:
        raise ProblemError(f"direction must have shape {constant.ufl_shape}, and not be zero.")
    return result.problem, towards


def _solution(discrete: DiscreteProblem, result: Result) -> tuple[DiscreteModel, Iterate]:
    start = first_iterate(discrete, result)
    model = discrete.model_at(start.x)
    return model, Iterate(model.with_boundary_multipliers(start.x), start.multipliers)


def _on_active_sets(discrete: DiscreteProblem, result: Result, solution: Iterate) -> Iterate:
    """The solution with no multiplier where a constraint is not active."""
    multipliers = dict(solution.multipliers)
    pairs = zip(discrete.constraints.sampled, details_of(result).constraints, strict=True)
    for rows, fields in ((s.rows, fields) for s, fields in pairs if s.rows.name in multipliers):
        is_active = np.repeat(numbering.read(fields.active_set.function), rows.admissible.width)
        multipliers[rows.name] = multipliers[rows.name] * is_active
    return Iterate(solution.x, multipliers)


def _implicit_rate(model: Model, ends: Ends, x: BlockVector, rate: BlockVector) -> float:
    """The objective's change through the unknowns, and that of the L1 cost."""
    primal = primal_blocks(model)
    gradient = model.residual((0.0 * x).replacing(x.only(primal))).only(primal)
    low, high = (l1_cost(end.constraints, x + shift * rate) for shift, (end, _) in ends.items())
    return gradient.dot(rate, model.comm) + (high - low) / (max(ends) - min(ends))


def _explicit_rate(
    discrete: DiscreteProblem,
    model: DiscreteModel,
    x: BlockVector,
    constant: fem.Constant,
    towards: Array,
) -> float:
    """The objective's own derivative. A difference would lose a small cost's share to rounding."""
    problem = discrete.problem
    if not model.is_variational:
        return np.nan
    zero, along = (fem.Constant(problem.domain.mesh, value) for value in (0.0, towards))
    distance, unknowns = ufl.variable(zero), discrete.unknowns

    def rate_of(part: Any) -> Any:
        moved = ufl.replace(part, {constant: constant + distance * along})
        return expanded(ufl.diff(moved, distance))

    unknowns.write(x)
    rate = 0.0
    if constant in unknowns.step.objective.constants():
        rate += unknowns.assembler.scalar(rate_of(unknowns.step.objective))
    for misfit in model.misfits if isinstance(model, ControlSystem) else ():
        if constant in extract_constants(misfit.expression):
            change = misfit.sampled(rate_of(expanded(misfit.expression)), {}).value(x)
            rate += total(model.comm, change @ misfit.weighted_residual(x))
    return rate
