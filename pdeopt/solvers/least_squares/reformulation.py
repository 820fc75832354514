"""A complementarity system as the overdetermined equations Φ(x) = 0 of Kanzow and Petra (2004).

Each condition gives two rows: the Fischer-Burmeister function, and the positive part of the
complementarity gap. Φ depends on units, so unknowns and equations are first scaled to order one.
"""

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.least_squares import Stacked
from pdeopt.parallel import Array, total
from pdeopt.solvers.system.sizes import objective_change, typical_change
from pdeopt.solvers.system.system import Evaluation, System
from pdeopt.solvers.system.terms import MultiplierTerm

_WEIGHT = 0.9


def _units(system: System, x: BlockVector) -> dict[str, tuple[Array, Array]]:
    """For each block, the sizes of its unknowns and of its equations that count as one."""
    model = system.model
    change = objective_change(model, x.only(model.fixed))
    units = model.scales.units(change)
    for term in system.terms:
        if isinstance(term, MultiplierTerm):
            margin = typical_change(model, term.constraint, change)
            units[term.name] = (term.stiffness * margin, np.full(len(term.stiffness), margin))
    return units


class Reformulation:
    """Φ, for conditions in the form lower ≤ value ≤ upper ⊥ multiplier."""

    def __init__(self, system: System, point: Evaluation) -> None:
        self._system = system
        units = _units(system, point.x)
        pairs = [system.conditions[name].standard_form(*units[name]) for name in point.x]
        self._lower, self._upper, self._unknown, self._equation, self._is_dual = map(
            np.concatenate, zip(*pairs, strict=True)
        )

        is_control = [
            np.full(len(part), name in system.model.controls) for name, part in point.x.items()
        ]
        self._is_damped = np.concatenate(is_control) | self._is_dual

    def merit(self, x: BlockVector) -> float:
        """Ψ = ½‖Φ‖². Collective."""
        rows, _, _ = self._rows(x, self._system.residual(x))
        return total(self._system.comm, rows**2) / 2

    def linearize(self, point: Evaluation, damping: float) -> tuple[Array, Stacked]:
        """Φ and its derivative, with rows √ν = `damping` for controls and multipliers."""
        rows, by_value, by_multiplier = self._rows(point.x, point.residual)
        scale = np.divide(
            1.0, self._unknown, out=np.zeros_like(self._unknown), where=self._unknown > 0
        )
        # Φ' = D_a + D_b F', with diagonal matrices for the unknowns and for the residuals.
        by_unknown = np.where(self._is_dual, -by_multiplier, by_value) * scale
        by_residual = np.where(self._is_dual, by_value, by_multiplier) / self._equation
        jacobian = self._system.jacobian(point.x)
        # Signed like D_a, with which it is added up in the preconditioner.
        damped = damping * np.where(self._is_dual, scale, -scale) * self._is_damped
        rows, by_unknown, by_residual = (
            np.vstack(p)
            for p in ((rows, 0 * scale), (by_unknown, damped), (by_residual, 0 * scale))
        )
        return rows, Stacked(
            self._system.comm, jacobian, point.x, by_unknown, by_residual, self._unknown
        )

    def _rows(self, x: BlockVector, residual: BlockVector) -> tuple[Array, Array, Array]:
        """Φ, and its derivatives by the scaled values and multipliers."""
        is_unknown, dual = self._unknown > 0, self._is_dual
        units = np.where(is_unknown, self._unknown, 1.0)
        own, other = x.flat() / units, residual.only(x).flat() / self._equation
        value, multiplier = np.where(dual, other, own), np.where(dual, -own, other)
        value_unit = np.where(dual, self._equation, units)
        parts = _complementarity(
            value - self._lower / value_unit, self._upper / value_unit - value, multiplier
        )
        weights = np.array([[_WEIGHT], [1 - _WEIGHT]])
        rows, by_value, by_multiplier = (
            np.where(is_unknown, weights * part, 0.0) for part in parts
        )
        return rows, by_value, by_multiplier


def _complementarity(above: Array, below: Array, multiplier: Array) -> tuple[Array, Array, Array]:
    """Both rows for a value that is `above` its lower bound and `below` its upper one.

    Returns the rows and their derivatives by the value and by the multiplier.
    """
    inner, inner_by_below, inner_by_negated = _fischer_burmeister(below, -multiplier)
    outer, outer_by_above, outer_by_inner = _fischer_burmeister(above, inner)
    first = (
        outer,
        outer_by_above - outer_by_inner * inner_by_below,
        -outer_by_inner * inner_by_negated,
    )

    is_free = np.isinf(above) & np.isinf(below)
    above, below = (np.where(np.isinf(gap), 0.0, np.maximum(gap, 0.0)) for gap in (above, below))
    positive, negative = np.maximum(multiplier, 0.0), np.maximum(-multiplier, 0.0)
    second = (
        above * positive + below * negative - is_free * multiplier,
        (above > 0) * positive - (below > 0) * negative,
        above * (multiplier > 0) - below * (multiplier < 0) - is_free,
    )
    rows, by_value, by_multiplier = (np.array(pair) for pair in zip(first, second, strict=True))
    return rows, by_value, by_multiplier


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
