"""Iterates made from a control: within its bounds, and with the state and adjoint that it gives."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolver
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval
from pdeopt.solvers.globalization import Backtracking
from pdeopt.solvers.model import ADJOINT, STATE, Model
from pdeopt.solvers.newton import Globalization, Move, Newton, Stalled
from pdeopt.solvers.system import Point, System, Term
from pdeopt.solvers.terms import damping

_MAX_STEPS = 50


def clipped(constraints: Sequence[Constraint], x: BlockVector) -> BlockVector:
    """x within its boxes."""
    return x.replacing({name: box.project(x[name]) for name, box in _boxes(constraints).items()})


def at_bounds(constraints: Sequence[Constraint], x: BlockVector) -> BlockVector:
    """x at its upper bounds, or else at its lower ones: (2.1) of Bergounioux, Ito and Kunisch."""
    for name, box in _boxes(constraints).items():
        values = np.where(np.isfinite(box.lower), box.lower, x[name])
        x = x.replacing({name: np.where(np.isfinite(box.upper), box.upper, values)})
    return x


def with_state_and_adjoint(
    model: Model, x: BlockVector, linear: LinearSolver, tolerance: float, terms: Sequence[Term] = ()
) -> BlockVector:
    """x with the state equation and the adjoint equation solved for its controls. Collective."""
    if ADJOINT not in x:
        return x
    system = System(model, terms, frozen=[name for name in x if name not in (STATE, ADJOINT)])
    point = system.at(x)
    for move in islice(Newton(system, linear, tolerance).moves(point, Backtracking()), _MAX_STEPS):
        point = move.target
    if point.error > tolerance:
        raise Stalled("the state equation could not be solved")
    return point.x


def unconstrained(model: Model, x: BlockVector, linear: LinearSolver) -> BlockVector:
    """One Newton step that ignores the constraints: (2.2) of Bergounioux, Ito and Kunisch."""
    system = System(model, damping(model))
    return Newton(system, linear, 1e-3).step(system.at(x)).x


class Lifting:
    """Follows each step by u ← clip(p(u)/α): Algorithm 2 of Hintermüller and Kunisch (2009)."""

    def __init__(self, inner: Globalization) -> None:
        self._inner = inner

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step and lift it, unless it has reached the solution."""
        move = self._inner.advance(newton, point)
        if move.target.error <= newton.tolerance:
            return move
        system, model = newton.system, newton.system.model

        def consistent(x: BlockVector) -> BlockVector:
            return with_state_and_adjoint(model, x, newton.linear, newton.tolerance, system.terms)

        if any(constraint.prices is not None for constraint in model.constraints):
            raise ProblemError("lifting does not treat sparsity. Leave it out.")
        x = consistent(move.target.x)
        gradient = system.residual(x)
        x -= gradient.times(
            {n: ~model.fixed[n] / model.scales.curvature(n) for n in model.controls}
        )
        return Move(move.sides, system.at(consistent(clipped(model.constraints, x))))


def _boxes(constraints: Sequence[Constraint]) -> dict[str, Interval]:
    return {
        block: constraint.admissible
        for constraint in constraints
        if constraint.enforcement is Enforcement.BOX and isinstance(constraint.admissible, Interval)
        for block in constraint.gradient
    }
