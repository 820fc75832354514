"""Iterates made from a control: within its bounds, and with the state and adjoint that it gives."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.parallel import count, total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.newton import Globalization, Newton, NewtonStep
from pdeopt.solvers.system.system import Evaluation, System, Term
from pdeopt.solvers.system.terms import damping

_MAX_STEPS, _MAX_HALVINGS, _ARMIJO = 50, 40, 1e-4
_WILD = 1e4


def clipped(constraints: Sequence[Constraint], x: BlockVector) -> BlockVector:
    """x within its boxes. A block that is so already stays the same array. Collective."""
    for constraint in constraints:
        for name, box in boxes_of([constraint]).items():
            if count(constraint.comm, (x[name] < box.lower) | (x[name] > box.upper)):
                x = x.replacing({name: box.project(x[name])})
    return x


def origin_of(model: Model, x: BlockVector) -> BlockVector:
    """Zero, but for the fixed values of x and within the boxes. Collective."""
    return clipped(model.constraints, x.times(model.fixed))


def is_wild(model: Model, x: BlockVector, other: BlockVector) -> bool:
    """Whether the objective is far higher at x than at the other point. Collective.

    A nearly singular equation gives such a state to any control that does not balance its loads.
    """
    reference = model.objective(other)
    return model.objective(x) - reference > _WILD * abs(reference) > 0


def start_at_bounds(constraints: Sequence[Constraint], x: BlockVector) -> BlockVector:
    """x at its upper bounds, or else at its lower ones: (2.1) of Bergounioux, Ito and Kunisch."""
    for name, box in boxes_of(constraints).items():
        values = np.where(np.isfinite(box.lower), box.lower, x[name])
        x = x.replacing({name: np.where(np.isfinite(box.upper), box.upper, values)})
    return x


def unconstrained(model: Model, x: BlockVector, linear: Inverse) -> BlockVector:
    """One Newton step that ignores the constraints: (2.2) of Bergounioux, Ito and Kunisch."""
    system = System(model, damping(model))
    return Newton(system, linear, 1e-3).step(system.at(x)).x


def with_state_and_adjoint(
    model: Model, x: BlockVector, linear: Inverse, tolerance: float, terms: Sequence[Term] = ()
) -> BlockVector:
    """x with the state equation and the adjoint equation solved for its controls. Collective."""
    if not model.adjoints:
        return x
    determined = [*model.adjoints, *model.adjoints.values()]
    system = System(model, terms, frozen=[name for name in x if name not in determined])
    point = system.at(x)
    for step in islice(Newton(system, linear, tolerance).steps(point, _Backtracking()), _MAX_STEPS):
        point = step.target
    if point.error > tolerance:
        raise Stalled("the state equation could not be solved")
    return point.x


class _Backtracking(Globalization):
    """Halves the step until the state equation's residual falls. For fixed controls."""

    def advance(self, newton: Newton, point: Evaluation) -> NewtonStep:
        system, equations = newton.system, newton.system.model.adjoints.values()

        def squared_residual(at: Evaluation) -> float:
            parts = (np.abs(at.linearized[n].residual) - at.norms[n].rounding for n in equations)
            return sum(total(system.comm, np.maximum(part, 0.0) ** 2) for part in parts)

        target, before = newton.step(point), squared_residual(point)
        change, scale = target.x - point.x, sum(point.norms[n].residual_scale for n in equations)
        is_solved = np.sqrt(before) <= newton.tolerance * scale  # Only the adjoint is left.
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = target if length == 1 else system.at(point.x + length * change)
            if np.isfinite(trial.error) and (
                is_solved or squared_residual(trial) <= (1 - _ARMIJO * length) * before
            ):
                return NewtonStep(point.active_sets, trial, length)
        raise Stalled("the state equation could not be solved")


def boxes_of(constraints: Sequence[Constraint]) -> dict[str, Interval]:
    """The bounds of each block that has a box."""
    return {
        block: constraint.admissible
        for constraint in constraints
        if constraint.is_box and isinstance(constraint.admissible, Interval)
        for block in constraint.gradient
    }
