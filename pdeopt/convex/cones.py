"""Admissible sets as cones: the values v are admissible if the slack s = E v + h lies in them.

An interval gives a half-line for each finite bound. A ball gives the second-order cone
{(t, v): |v| ≤ t} at each point. An array has one column for each cone. The formulas are in
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from pdeopt.parallel import Array, Indices


@dataclass(frozen=True)
class Direction:
    """The changes Δs of the slacks and Δz of their duals."""

    slack: Array
    dual: Array

    def __add__(self, other: "Direction") -> "Direction":
        return Direction(self.slack + other.slack, self.dual + other.dual)


class CenteringEquation(Protocol):
    """The condition s ∘ z = μ e, linearized at a pair (s, z): Δz = centering - W⁻² Δs."""

    def centering(self, target: Array | float, predictor: Direction | None) -> Array:
        """Δz for Δs = 0 and μ = `target`, with the second-order term of a predictor step."""

    def correction(self, step: Direction, length: float, least: Array, most: Array) -> Array:
        """The further Δz that moves s ∘ z, after this much of the step, into a range."""

    def stiffness_times(self, slack_change: Array) -> Array:
        """W⁻² Δs."""

    def stiffness(self) -> scipy.sparse.sparray:
        """Eᵀ W⁻² E, the change of the multiplier by the values."""


class Cones(ABC):
    """A product of cones of one kind.

    Attributes:
        points: For each cone, the point of the constraint that it belongs to.
    """

    def __init__(self, embedding: scipy.sparse.csr_array, shift: Array, points: Indices) -> None:
        self.embedding, self.shift, self.points = embedding, shift, points

    def slack(self, values: Array) -> Array:
        """E v + h."""
        return self.slack_change(values) + self.shift

    def slack_change(self, values: Array) -> Array:
        """E v."""
        return (self.embedding @ values).reshape(self.shift.shape)

    def multiplier(self, dual: Array) -> Array:
        """-Eᵀ z."""
        return -(self.embedding.T @ dual.ravel())

    @abstractmethod
    def dual(self, multiplier: Array, values: Array, mu: Array) -> Array:
        """Duals z with -Eᵀz = multiplier: those of the central path, if it has this point."""

    @abstractmethod
    def min_eigenvalue(self, a: Array) -> Array:
        """For each cone, the smaller eigenvalue of a, which is positive inside."""

    @abstractmethod
    def smoothed_projection(self, a: Array, radius: Array) -> Array:
        """The s with s ∘ (s - a) = radius² e. It tends to a's projection onto the cone."""

    @abstractmethod
    def inverse_step_limit(self, a: Array, change: Array) -> Array:
        """For each cone, 1/t for the longest step a + t change inside it; ≤ 0 if t is infinite."""

    @abstractmethod
    def linearize(self, slack: Array, dual: Array) -> CenteringEquation:
        """The centering condition at this pair."""


class HalfLines(Cones):
    """v - lower ≥ 0 and upper - v ≥ 0, with the lower bounds first."""

    def __init__(self, lower: Array, upper: Array) -> None:
        size, shifts = len(lower), np.concatenate([-lower, upper])
        finite = np.flatnonzero(np.isfinite(shifts)).astype(np.int32)
        self._lower, self._upper = lower, upper
        self.signs, points = np.where(finite < size, 1.0, -1.0), finite % max(size, 1)
        entries = (self.signs, points, np.arange(len(finite) + 1, dtype=np.int32))
        embedding = scipy.sparse.csr_array(entries, shape=(len(finite), size))
        super().__init__(embedding, shifts[None, finite], points)

    def dual(self, multiplier: Array, values: Array, mu: Array) -> Array:
        """The multiplier at the bound of its sign, plus on both sides the far bound's μ/s."""
        far = np.maximum(self._upper - values, values - self._lower)[self.points]
        balanced = np.divide(mu, far, out=np.zeros_like(far), where=far > 0)
        return np.maximum(-self.slack_change(multiplier), 0.0) + balanced

    def min_eigenvalue(self, a: Array) -> Array:
        """On a half-line, the only eigenvalue of a is a itself."""
        return a[0]

    def smoothed_projection(self, a: Array, radius: Array) -> Array:
        """(a + √(a² + 4 radius²)) / 2."""
        return _smoothed_positive_part(a, radius)

    def inverse_step_limit(self, a: Array, change: Array) -> Array:
        """-change / a."""
        return -change[0] / a[0]

    def linearize(self, slack: Array, dual: Array) -> CenteringEquation:
        """z Δs + s Δz = μ - s z."""
        return _DiagonalScaling(self, slack, dual)


class _DiagonalScaling:
    def __init__(self, cones: HalfLines, slack: Array, dual: Array) -> None:
        self._cones, self._slack, self._dual, self._ratio = cones, slack, dual, dual / slack

    def centering(self, target: Array | float, predictor: Direction | None) -> Array:
        if predictor is not None:
            target = target - predictor.slack * predictor.dual
        return target / self._slack - self._dual

    def correction(self, step: Direction, length: float, least: Array, most: Array) -> Array:
        product = (self._slack + length * step.slack) * (self._dual + length * step.dual)
        return _into_range(product, least, most) / self._slack

    def stiffness_times(self, slack_change: Array) -> Array:
        return self._ratio * slack_change

    def stiffness(self) -> scipy.sparse.sparray:
        size = self._cones.embedding.shape[1]
        diagonal = np.bincount(self._cones.points, self._ratio[0], size).astype(float)
        return scipy.sparse.diags_array(diagonal, shape=(size, size))


class SecondOrderCones(Cones):
    """|v| ≤ radius, as the slack (radius, v)."""

    def __init__(self, radius: Array, width: int) -> None:
        points = np.flatnonzero(np.isfinite(radius))
        columns = (width * points + np.arange(width)[:, None]).ravel()
        pointers = np.append(np.zeros(len(points), int), np.arange(len(columns) + 1))
        shape = (len(points) + len(columns), width * len(radius))
        embedding = scipy.sparse.csr_array((np.ones(len(columns)), columns, pointers), shape=shape)
        super().__init__(embedding, np.outer(np.eye(width + 1)[0], radius[points]), points)

    def dual(self, multiplier: Array, values: Array, mu: Array) -> Array:
        """(t, -multiplier) with t² - |multiplier|² = t μ / radius."""
        tail, radius = -self.slack_change(multiplier)[1:], self.shift[0]
        half = np.divide(mu / 2, radius, out=np.zeros_like(radius), where=radius > 0)
        return _joined(half + np.hypot(half, _norm(tail)), tail)

    def min_eigenvalue(self, a: Array) -> Array:
        """t - |v|."""
        return _min_eigenvalue(a)

    def smoothed_projection(self, a: Array, radius: Array) -> Array:
        """The smoothed positive part of both eigenvalues t ± |v|."""
        return _of_eigenvalues(lambda values: _smoothed_positive_part(values, radius), a)

    def inverse_step_limit(self, a: Array, change: Array) -> Array:
        """Minus the least eigenvalue of the change, after the scaling that maps a to e."""
        root = np.sqrt(_determinant(a))
        return -_min_eigenvalue(_rotated(_mirrored(a) / root, change)) / root

    def linearize(self, slack: Array, dual: Array) -> CenteringEquation:
        """The centering condition in the scaling of Nesterov and Todd."""
        return _NesterovTodd(self, slack, dual)


class _NesterovTodd:
    """λ ∘ (W Δz + W⁻¹ Δs) = μ e - λ ∘ λ, with the matrices W for which W z = W⁻¹ s = λ."""

    def __init__(self, cones: SecondOrderCones, slack: Array, dual: Array) -> None:
        self._cones, self._dual = cones, dual
        slack_root, dual_root = np.sqrt(_determinant(slack)), np.sqrt(_determinant(dual))
        s, z = slack / slack_root, dual / dual_root
        self._scaling_point = (s + _mirrored(z)) / np.sqrt(2 + 2 * _dot(s, z))
        self._inverse_point, self._factor = (
            _mirrored(self._scaling_point),
            np.sqrt(slack_root / dual_root),
        )

    def centering(self, target: Array | float, predictor: Direction | None) -> Array:
        product = np.zeros_like(self._dual)
        if predictor is not None:
            product = -_product(self._unscaled(predictor.slack), self._scaled(predictor.dual))
        product[0] += target
        return self._unscaled(_quotient(product, self._scaled(self._dual))) - self._dual

    def correction(self, step: Direction, length: float, least: Array, most: Array) -> Array:
        point = self._scaled(self._dual)
        product = _product(
            point + length * self._unscaled(step.slack), point + length * self._scaled(step.dual)
        )
        change = _of_eigenvalues(lambda values: _into_range(values, least, most), product)
        return self._unscaled(_quotient(change, point))

    def stiffness_times(self, slack_change: Array) -> Array:
        return self._unscaled(self._unscaled(slack_change))

    def stiffness(self) -> scipy.sparse.sparray:
        tail, size = self._scaling_point[1:].T, self._cones.embedding.shape[1]
        points, width = self._cones.points, tail.shape[1]
        blocks = 2 * tail[:, :, None] * tail[:, None, :] + np.eye(width)
        blocks /= self._factor[:, None, None] ** 2
        pointers = np.searchsorted(points, np.arange(size // width + 1))
        return scipy.sparse.bsr_array(
            (blocks, points, pointers), shape=(size, size), blocksize=(width, width)
        )

    def _scaled(self, a: Array) -> Array:
        return self._factor * _rotated(self._scaling_point, a)

    def _unscaled(self, a: Array) -> Array:
        return _rotated(self._inverse_point, a) / self._factor


def _smoothed_positive_part(a: Array, radius: Array) -> Array:
    # The quotient is free of the cancellation that the sum has for negative a.
    larger = (np.abs(a) + np.hypot(a, 2 * radius)) / 2
    return np.where(a > 0, larger, radius**2 / larger)


def _into_range(products: Array, least: Array, most: Array) -> Array:
    """The change that brings the products into [least, most].

    Large products block no step, and so fall by no more than `most`.
    """
    return np.maximum(np.clip(products, least, most) - products, -most)


def _of_eigenvalues(function: Callable[[Array], Array], a: Array) -> Array:
    """The function applied to the eigenvalues t ± |v|."""
    norm = _norm(a[1:])
    low, high = function(a[0] - norm), function(a[0] + norm)
    return _joined((high + low) / 2, (high - low) / 2 * a[1:] / np.where(norm > 0, norm, 1.0))


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _norm(a: Array) -> Array:
    return np.sqrt(_dot(a, a))


def _joined(head: Array, tail: Array) -> Array:
    return np.concatenate([head[None], tail])


def _mirrored(a: Array) -> Array:
    return _joined(a[0], -a[1:])


def _min_eigenvalue(a: Array) -> Array:
    return a[0] - _norm(a[1:])


def _determinant(a: Array) -> Array:
    """t² - |v|²."""
    norm = _norm(a[1:])
    return (a[0] - norm) * (a[0] + norm)


def _product(a: Array, b: Array) -> Array:
    """The Jordan product a ∘ b."""
    return _joined(_dot(a, b), a[0] * b[1:] + b[0] * a[1:])


def _quotient(b: Array, a: Array) -> Array:
    """The x with a ∘ x = b."""
    head = (a[0] * b[0] - _dot(a[1:], b[1:])) / _determinant(a)
    return _joined(head, (b[1:] - head * a[1:]) / a[0])


def _rotated(axis: Array, a: Array) -> Array:
    """The hyperbolic rotation that takes e = (1, 0) to the axis, whose determinant is one."""
    along = _dot(axis[1:], a[1:])
    return _joined(axis[0] * a[0] + along, a[1:] + (a[0] + along / (1 + axis[0])) * axis[1:])
