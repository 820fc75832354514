"""What each block of unknowns x and its residual F must satisfy.

A condition predicts from (x, F) on which side of its kinks each unknown ends up. That choice
makes it linear: an unknown is either free, with an equation, or fixed at a value.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Mask, largest, total

type Sides = npt.NDArray[np.int8]

# An inactive bound turns active only when it is passed by this fraction of the solution's size.
# Without such a margin, rounding errors make degenerate points chatter.
_CHATTER = 1e-13


@dataclass(frozen=True)
class Gauge:
    """What counts as large, and as nothing, in one block.

    Attributes:
        equations: The sum of magnitudes of the leading term in the block's equations.
        unknowns: The magnitude of one unknown.
        noise: The rounding error of each equation.
        weights: What each equation counts for.
    """

    equations: float
    unknowns: float
    noise: Array
    weights: Array | float

    @classmethod
    def with_bounded_noise(
        cls,
        comm: MPI.Comm,
        equations: float,
        unknowns: float,
        noise: Array,
        weights: Array | float,
        load: float,
    ) -> "Gauge":
        """A gauge whose noise stays far below the data's `load`. Collective.

        A singular matrix gives a huge x, whose rounding errors must not excuse its residual.
        """
        allowed, found = 1e-4 * (equations + load), total(comm, weights * noise)
        if found > allowed:
            noise, found = noise * (allowed / found), allowed
        # If the leading term is itself rounding noise, a hair above that noise must do.
        return cls(equations + 1e8 * found, unknowns, noise, weights)

    def beside(self, terms: Array) -> "Gauge":
        """The gauge of equations that also have these terms, and so their rounding errors."""
        return replace(self, noise=self.noise + 4 * np.finfo(float).eps * terms)

    def error(self, comm: MPI.Comm, residual: Array, distance: Array) -> float:
        """How far the block is from its condition, free of units and of the mesh. Collective.

        Residuals are summed in magnitude, as measures. Unlike an L² norm, that does not depend on
        the mesh for loads on points and lines either.
        """
        excess = np.abs(residual)
        excess -= self.noise
        excess *= self.weights
        unbalanced = total(comm, np.maximum(excess, 0.0, out=excess))
        return max(ratio(unbalanced, self.equations), ratio(largest(comm, distance), self.unknowns))


class Pairing(NamedTuple):
    """A condition as lower ≤ value ≤ upper ⊥ force, with the units of x and F.

    The value is x and the force is F, or if `is_dual` the value is F and the force is -x.
    A fixed unknown has the unit zero.
    """

    lower: Array
    upper: Array
    unknown: Array
    equation: Array
    is_dual: Mask


@dataclass(frozen=True)
class Prediction:
    """A condition made linear.

    Attributes:
        sides: -1 where the lower bound is active, +1 where the upper one is, else 0.
        free: The unknowns that Newton's equations determine.
        x: The unknowns, with the others at their fixed values.
        equations: The residual, which means something at the free unknowns only.
    """

    sides: Sides
    free: Mask
    x: Array
    equations: Array

    @property
    def residual(self) -> Array:
        """Of the free unknowns' equations, and zero elsewhere."""
        return np.where(self.free, self.equations, 0.0)


class Condition(Protocol):
    """The requirement on one block."""

    def predict(self, x: Array, residual: Array, gauge: Gauge) -> Sides:
        """Choose the sides."""

    def linearize(self, x: Array, residual: Array, sides: Sides) -> Prediction:
        """The condition on these sides."""

    def pairing(self, unknown: Array, equation: Array) -> Pairing:
        """The condition in the form that all share, given the units."""


@dataclass(frozen=True)
class Equations:
    """F = 0, except at the unknowns that keep their value."""

    fixed: Mask

    def predict(self, x: Array, residual: Array, gauge: Gauge) -> Sides:
        """There is nothing to choose."""
        return np.zeros(len(x), np.int8)

    def linearize(self, x: Array, residual: Array, sides: Sides) -> Prediction:
        """The equations themselves."""
        return Prediction(sides, ~self.fixed, x, residual)

    def pairing(self, unknown: Array, equation: Array) -> Pairing:
        """A value without bounds."""
        none = np.full(len(unknown), np.inf)
        return Pairing(-none, none, unknown * ~self.fixed, equation, np.zeros_like(self.fixed))


@dataclass(frozen=True)
class Box:
    """x = clip(x - F/c, lower, upper), with c the `stiffness`. The multiplier is -F."""

    lower: Array
    upper: Array
    stiffness: Array
    fixed: Mask

    def predict(self, x: Array, residual: Array, gauge: Gauge) -> Sides:
        """The primal-dual rule: active where x + λ/c is beyond a bound."""
        push, margin = -residual / self.stiffness, _CHATTER * gauge.unknowns
        above = (x - self.upper) + push > margin * (x != self.upper)
        below = (self.lower - x) - push > margin * (x != self.lower)
        return _choose(below, above | (self.lower == self.upper)) * ~self.fixed

    def linearize(self, x: Array, residual: Array, sides: Sides) -> Prediction:
        """x is at its bound where that is active, and F = 0 elsewhere."""
        free = (sides == 0) & ~self.fixed
        fixed_x = _at_bounds(x, sides, self.lower, self.upper)
        return Prediction(sides, free, fixed_x, residual)

    def pairing(self, unknown: Array, equation: Array) -> Pairing:
        """x is the value."""
        return Pairing(
            self.lower, self.upper, unknown * ~self.fixed, equation, np.zeros_like(self.fixed)
        )


@dataclass(frozen=True)
class Shrinkage:
    """The box's condition with the cost w|x| added: x = clip(shrink(x - F/c, w/c), lower, upper).

    Once the sign of x is chosen, the cost is linear. The sides are three times that sign plus the
    box's own, so that zero is the side between the two signs. After Stadler (2009).
    """

    box: Box
    prices: Array

    def predict(self, x: Array, residual: Array, gauge: Gauge) -> Sides:
        """x leaves zero where the gradient outweighs the price."""
        box = self.box
        trial = x - residual / box.stiffness
        is_on = np.abs(trial) - self.prices / box.stiffness > _CHATTER * gauge.unknowns * (x == 0)
        signs = np.clip(np.sign(trial) * is_on, np.sign(box.lower), np.sign(box.upper))
        bounds = box.predict(x, residual + signs * self.prices, gauge)
        return np.where((signs != 0) & ~box.fixed, 3 * signs + bounds, 0).astype(np.int8)

    def linearize(self, x: Array, residual: Array, sides: Sides) -> Prediction:
        """x is zero or at a bound, or else F + w sign(x) = 0."""
        signs = np.sign(sides)
        within = self.box.linearize(x, residual + signs * self.prices, sides - 3 * signs)
        is_on = signs != 0
        return Prediction(sides, within.free & is_on, within.x * is_on, within.equations)

    def pairing(self, unknown: Array, equation: Array) -> Pairing:
        """It has none."""
        raise ProblemError("The least-squares method does not treat sparsity. Use the default.")


@dataclass(frozen=True)
class Multiplier:
    """x is the multiplier of lower ≤ F ≤ upper: positive at the upper bound, zero inside."""

    lower: Array
    upper: Array
    stiffness: Array

    def predict(self, x: Array, residual: Array, gauge: Gauge) -> Sides:
        """The primal-dual rule: active where F + x/σ is beyond a bound."""
        push = x / self.stiffness
        margin = _CHATTER / np.finfo(float).eps * gauge.noise * (x == 0)
        above = (residual - self.upper) + push > margin
        below = (self.lower - residual) - push > margin
        return _choose(below, above | (self.lower == self.upper))

    def linearize(self, x: Array, residual: Array, sides: Sides) -> Prediction:
        """F is at its bound where that is active, and x = 0 elsewhere."""
        gap = residual - _at_bounds(residual, sides, self.lower, self.upper)
        return Prediction(sides, sides != 0, x * (sides != 0), gap)

    def pairing(self, unknown: Array, equation: Array) -> Pairing:
        """F is the value."""
        return Pairing(self.lower, self.upper, unknown, equation, np.ones(len(unknown), dtype=bool))


def ratio(error: float, scale: float) -> float:
    """error / (scale + error): a relative error that is defined on a zero scale, and at most 1."""
    if not np.isfinite(error + scale):
        return np.inf
    return error / (scale + error) if error else 0.0


def _choose(below: Mask, above: Mask) -> Sides:
    return np.where(below, np.int8(-1), above.astype(np.int8))


def _at_bounds(values: Array, sides: Sides, lower: Array, upper: Array) -> Array:
    return np.where(sides > 0, upper, np.where(sides < 0, lower, values))
