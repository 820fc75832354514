"""What each block of unknowns x and its residual F must satisfy.

A condition predicts from (x, F) which of its bounds are active. That choice makes it linear: an
unknown is either free, with an equation, or fixed at a value.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pdeopt.convex.sets import ActiveSet
from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Mask
from pdeopt.solvers.norm import Norm

# An inactive bound turns active only when it is passed by this fraction of the solution's size.
# Without such a margin, rounding errors move degenerate points in and out of the set for ever.
_MARGIN = 1e-13


@dataclass(frozen=True)
class LinearCondition:
    """A condition on one active set.

    Attributes:
        free: The unknowns that Newton's equations determine.
        x: The unknowns, with the others at their fixed values.
        equations: The residual, which means something at the free unknowns only.
    """

    active_set: ActiveSet
    free: Mask
    x: Array
    equations: Array

    @property
    def residual(self) -> Array:
        """The residual of the free unknowns' equations, and zero elsewhere."""
        return np.where(self.free, self.equations, 0.0)


class StandardForm(NamedTuple):
    """A condition as lower ≤ value ≤ upper ⊥ multiplier, for the least-squares method.

    The value is x and the multiplier is F, or if `is_dual` the value is F and the multiplier is -x.
    `unknown` and `equation` are the units of x and F. A fixed unknown has the unit zero.
    """

    lower: Array
    upper: Array
    unknown: Array
    equation: Array
    is_dual: Mask


class Condition(Protocol):
    """The requirement on one block."""

    def predict(self, x: Array, residual: Array, norm: Norm) -> ActiveSet:
        """Choose the active set."""

    def linearize(self, x: Array, residual: Array, active: ActiveSet) -> LinearCondition:
        """The condition on this active set."""

    def standard_form(self, unknown: Array, equation: Array) -> StandardForm:
        """The condition in the form that all share, given the units."""


@dataclass(frozen=True)
class Equations:
    """F = 0, except at the unknowns that keep their value."""

    fixed: Mask

    def predict(self, x: Array, residual: Array, norm: Norm) -> ActiveSet:
        """There is nothing to choose."""
        return np.zeros(len(x), np.int8)

    def linearize(self, x: Array, residual: Array, active: ActiveSet) -> LinearCondition:
        """The equations themselves."""
        return LinearCondition(active, ~self.fixed, x, residual)

    def standard_form(self, unknown: Array, equation: Array) -> StandardForm:
        """A value without bounds."""
        none = np.full(len(unknown), np.inf)
        return StandardForm(-none, none, unknown * ~self.fixed, equation, np.zeros_like(self.fixed))


@dataclass(frozen=True)
class Box:
    """x = clip(x + λ/c, lower, upper), with the multiplier λ = -F and c the `stiffness`."""

    lower: Array
    upper: Array
    stiffness: Array
    fixed: Mask

    def predict(self, x: Array, residual: Array, norm: Norm) -> ActiveSet:
        """The rule of Bergounioux, Ito and Kunisch: active where x + λ/c is beyond a bound."""
        shift, margin = -residual / self.stiffness, _MARGIN * norm.unknown_scale
        above = (x - self.upper) + shift > margin * (x != self.upper)
        below = (self.lower - x) - shift > margin * (x != self.lower)
        return _choose(below, above | (self.lower == self.upper)) * ~self.fixed

    def linearize(self, x: Array, residual: Array, active: ActiveSet) -> LinearCondition:
        """x is at its bound where that is active, and F = 0 elsewhere."""
        free = (active == 0) & ~self.fixed
        return LinearCondition(active, free, at_bounds(x, active, self.lower, self.upper), residual)

    def standard_form(self, unknown: Array, equation: Array) -> StandardForm:
        """x is the value."""
        is_dual = np.zeros_like(self.fixed)
        return StandardForm(self.lower, self.upper, unknown * ~self.fixed, equation, is_dual)


@dataclass(frozen=True)
class Shrinkage:
    """The box's condition with the cost w|x| added: x = clip(shrink(x - F/c, w/c), lower, upper).

    Once the sign of x is chosen, the cost is linear. The active set holds three times that sign
    plus the box's own, so that 0 stands for x = 0, between the two signs. After Stadler (2009).
    """

    box: Box
    l1_weights: Array

    def predict(self, x: Array, residual: Array, norm: Norm) -> ActiveSet:
        """x leaves zero where the gradient exceeds w."""
        box = self.box
        trial, margin = x - residual / box.stiffness, _MARGIN * norm.unknown_scale * (x == 0)
        is_nonzero = np.abs(trial) - self.l1_weights / box.stiffness > margin
        signs = np.clip(np.sign(trial) * is_nonzero, np.sign(box.lower), np.sign(box.upper))
        bounds = box.predict(x, residual + signs * self.l1_weights, norm)
        return np.where((signs != 0) & ~box.fixed, 3 * signs + bounds, 0).astype(np.int8)

    def linearize(self, x: Array, residual: Array, active: ActiveSet) -> LinearCondition:
        """x is zero or at a bound, or else F + w sign(x) = 0."""
        signs = np.sign(active)
        within = self.box.linearize(x, residual + signs * self.l1_weights, active - 3 * signs)
        nonzero = signs != 0
        return LinearCondition(active, within.free & nonzero, within.x * nonzero, within.equations)

    def standard_form(self, unknown: Array, equation: Array) -> StandardForm:
        """This condition has no standard form."""
        raise ProblemError("The least-squares method does not treat sparsity. Use the default.")


@dataclass(frozen=True)
class Complementarity:
    """x is the multiplier of lower ≤ F ≤ upper: positive at the upper bound, zero inside.

    This is the condition of Algorithm 3.2 in Hintermüller (2006), whose σ is the `stiffness`. For a
    bound on c u + y, it is α/c² by default.
    """

    lower: Array
    upper: Array
    stiffness: Array

    def predict(self, x: Array, residual: Array, norm: Norm) -> ActiveSet:
        """The rule of Hintermüller (2006): active where F + x/σ is beyond a bound."""
        shift = x / self.stiffness
        margin = _MARGIN / np.finfo(float).eps * norm.rounding * (x == 0)
        above = (residual - self.upper) + shift > margin
        below = (self.lower - residual) - shift > margin
        return _choose(below, above | (self.lower == self.upper))

    def linearize(self, x: Array, residual: Array, active: ActiveSet) -> LinearCondition:
        """F is at its bound where that is active, and x = 0 elsewhere."""
        distance = residual - at_bounds(residual, active, self.lower, self.upper)
        return LinearCondition(active, active != 0, x * (active != 0), distance)

    def standard_form(self, unknown: Array, equation: Array) -> StandardForm:
        """F is the value."""
        return StandardForm(self.lower, self.upper, unknown, equation, np.ones(len(unknown), bool))


def at_bounds(values: Array, active: ActiveSet, lower: Array, upper: Array) -> Array:
    """The values, with those of the active set at their bounds."""
    return np.where(active > 0, upper, np.where(active < 0, lower, values))


def _choose(below: Mask, above: Mask) -> ActiveSet:
    return (above & ~below).astype(np.int8) - below.astype(np.int8)
