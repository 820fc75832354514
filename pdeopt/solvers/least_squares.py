"""The inexact semismooth Levenberg-Marquardt method of Kanzow and Petra (2004).

Each complementarity condition gives two rows of Φ: the Fischer-Burmeister function, and the
positive part of the complementarity gap. Ψ = ½‖Φ‖² is smooth, and Gauss-Newton steps minimize it.
The parameters are the paper's.
"""

from collections import deque

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.least_squares import Stacked, least_squares_step
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.newton import Move, Newton, Stalled
from pdeopt.solvers.progress import energy_scale, natural_margin
from pdeopt.solvers.system import Point, System
from pdeopt.solvers.terms import MultiplierTerm

_WEIGHT = 0.9
_BACKTRACK, _ARMIJO, _MONOTONE_STEPS, _MEMORY = 0.9, 1e-4, 5, 10
_DESCENT, _DESCENT_POWER = 1e-10, 2.1
_PATIENCE = 30


class LeastSquares:
    """Takes its own steps in place of Newton's.

    Φ depends on units, so all unknowns and equations are first scaled to be of order one.
    """

    def __init__(self) -> None:
        self._merits: deque[float] = deque(maxlen=_MEMORY)
        self._steps = self._idle = 0
        self._record = np.inf

    def advance(self, newton: Newton, point: Point) -> Move:
        """One step of Algorithm 2.1."""
        system, comm = newton.system, newton.system.comm
        if not self._steps:
            self._reformulation = _Reformulation(system, point)
        rows, matrix = self._reformulation.linearize(point)
        merit = total(comm, rows**2) / 2
        gradient = matrix.multiply_transposed(rows)
        self._watch(merit)

        forcing = min(1e-2 / self._steps, merit, largest(comm, gradient))
        normal_limit = min(forcing, 1e-2 * np.sqrt(total(comm, gradient**2)))

        def is_enough(residual: float, normal_residual: float) -> bool:
            return residual <= forcing * np.sqrt(2 * merit) or normal_residual <= max(
                1e-8, normal_limit
            )

        step, iterations = least_squares_step(matrix, rows, is_enough, newton.linear.prefix)
        slope = total(comm, gradient * step)
        if not slope <= -_DESCENT * largest(comm, step) ** _DESCENT_POWER:
            step, slope = -gradient, -total(comm, gradient**2)

        change = point.x.like(matrix.columns * step)
        reference = merit if self._steps <= _MONOTONE_STEPS else max(self._merits)
        for length in _BACKTRACK ** np.arange(300):
            x = point.x + length * change
            if self._reformulation.merit(x) <= reference + _ARMIJO * length * slope:
                target = _settled(system, system.at(x), newton.tolerance)
                if np.isfinite(target.error):
                    return Move(point, target, length, iterations)
        raise Stalled(_STATIONARY)

    def _watch(self, merit: float) -> None:
        self._steps += 1
        self._merits.append(merit)
        self._idle, self._record = (
            (0, merit) if merit < 0.99 * self._record else (self._idle + 1, self._record)
        )
        if self._idle > _PATIENCE:
            raise Stalled(_STATIONARY)


_STATIONARY = "the merit function is stationary at a point that is no solution"


def _settled(system: System, point: Point, tolerance: float) -> Point:
    """The point exactly on its active bounds, if that makes it a solution."""
    if point.error > tolerance:
        return point
    return system.at(BlockVector({name: p.x for name, p in point.predictions.items()}))


def _units(system: System, x: BlockVector) -> dict[str, tuple[Array, Array]]:
    """For each block, the sizes of its unknowns and of its equations that count as one."""
    model = system.model
    energy = energy_scale(model, x.only(model.fixed))
    units = model.scales.units(energy)
    for term in system.terms:
        if isinstance(term, MultiplierTerm):
            margin = natural_margin(model, term.constraint, energy)
            units[term.name] = (term.stiffness * margin, np.full(len(term.stiffness), margin))
    return units


class _Reformulation:
    """Φ, for conditions in the form lower ≤ value ≤ upper ⊥ force."""

    def __init__(self, system: System, point: Point) -> None:
        self._system = system
        units = _units(system, point.x)
        pairs = [system.conditions[name].pairing(*units[name]) for name in point.x]
        self._lower, self._upper, self._unknown, self._equation, self._is_dual = map(
            np.concatenate, zip(*pairs, strict=True)
        )

    def merit(self, x: BlockVector) -> float:
        rows, _, _ = self._rows(x, self._system.residual(x))
        return total(self._system.comm, rows**2) / 2

    def linearize(self, point: Point) -> tuple[Array, Stacked]:
        rows, by_value, by_force = self._rows(point.x, point.residual)
        scale = np.divide(
            1.0, self._unknown, out=np.zeros_like(self._unknown), where=self._unknown > 0
        )
        own = np.where(self._is_dual, -by_force, by_value) * scale
        through = np.where(self._is_dual, by_value, by_force) / self._equation
        jacobian = self._system.jacobian(point.x)
        return rows, Stacked(self._system.comm, jacobian, point.x, own, through, self._unknown)

    def _rows(self, x: BlockVector, residual: BlockVector) -> tuple[Array, Array, Array]:
        """Φ, and its derivatives by the scaled values and forces."""
        is_unknown, dual = self._unknown > 0, self._is_dual
        units = np.where(is_unknown, self._unknown, 1.0)
        own, other = x.flat() / units, residual.only(x).flat() / self._equation
        value, force = np.where(dual, other, own), np.where(dual, -own, other)
        value_unit = np.where(dual, self._equation, units)
        parts = _complementarity(
            value - self._lower / value_unit, self._upper / value_unit - value, force
        )
        weights = np.array([[_WEIGHT], [1 - _WEIGHT]])
        rows, by_value, by_force = (np.where(is_unknown, weights * part, 0.0) for part in parts)
        return rows, by_value, by_force


def _complementarity(above: Array, below: Array, force: Array) -> tuple[Array, Array, Array]:
    """Both rows for a value that is `above` its lower bound and `below` its upper one.

    Returns the rows and their derivatives by the value and by the force.
    """
    inner, inner_by_below, inner_by_pull = _fischer_burmeister(below, -force)
    outer, outer_by_above, outer_by_inner = _fischer_burmeister(above, inner)
    first = (
        outer,
        outer_by_above - outer_by_inner * inner_by_below,
        -outer_by_inner * inner_by_pull,
    )

    is_free = np.isinf(above) & np.isinf(below)
    above, below = (np.where(np.isinf(gap), 0.0, np.maximum(gap, 0.0)) for gap in (above, below))
    push, pull = np.maximum(force, 0.0), np.maximum(-force, 0.0)
    second = (
        above * push + below * pull - is_free * force,
        (above > 0) * push - (below > 0) * pull,
        above * (force > 0) - below * (force < 0) - is_free,
    )
    rows, by_value, by_force = (np.array(pair) for pair in zip(first, second, strict=True))
    return rows, by_value, by_force


def _fischer_burmeister(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """√(a² + b²) - a - b and its partial derivatives. For a = ∞ that is -b."""
    is_finite = np.isfinite(a)
    a = np.where(is_finite, a, 0.0)
    radius = np.hypot(a, b)
    # The quotient has no cancellation where a + b is positive.
    value = np.where(
        a + b > 0, -2 * a * b / np.where(a + b > 0, radius + a + b, 1.0), radius - a - b
    )
    by_a, by_b = (
        np.where(radius > 0, v / np.where(radius > 0, radius, 1.0), 0.5**0.5) - 1 for v in (a, b)
    )
    return np.where(is_finite, value, -b), by_a * is_finite, np.where(is_finite, by_b, -1.0)
