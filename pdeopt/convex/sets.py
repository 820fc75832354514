"""The admissible sets of constraints. A constraint has one set for each of its points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse

from pdeopt.convex.cones import Cones, HalfLines, SecondOrderCones
from pdeopt.parallel import Array, Mask

type ActiveSet = npt.NDArray[np.int8]
"""For each point: -1 where a lower bound is active, +1 where another bound is, else 0."""


class ConvexSet(ABC):
    """A closed convex set for each of this rank's points. No method is collective.

    Arrays of values are flat, with `width` consecutive entries for each point.
    """

    width: int

    @property
    @abstractmethod
    def limits(self) -> Array:
        """For each point, the size of its bound, as |b| for a · v ≤ b; or ∞ if it has none."""

    @abstractmethod
    def project(self, values: Array) -> Array:
        """P(v), the nearest admissible values."""

    @abstractmethod
    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """A generalized derivative of v - P(v), with one diagonal block for each point."""

    @abstractmethod
    def support(self, multiplier: Array) -> Array:
        """For each point, the supremum of multiplier · v over admissible v, which may be ∞."""

    @abstractmethod
    def only_at(self, points: Mask) -> "ConvexSet":
        """The sets at these points, and the whole space at the others."""

    def parameters(self) -> list[Array]:
        """The arrays that define the sets, one number for each point. Checkpoints compare them."""
        return [self.limits]

    def active_set(self, values: Array) -> ActiveSet:
        """1 where the values lie outside the set, else 0."""
        return (values != self.project(values)).reshape(-1, self.width).any(axis=1).astype(np.int8)

    def cones(self) -> Cones | None:
        """The sets as cones. Without them, the interior-point method is not used."""
        return None


@dataclass(frozen=True)
class Interval(ConvexSet):
    """lower ≤ value ≤ upper."""

    lower: Array
    upper: Array
    width = 1

    @property
    def limits(self) -> Array:
        """The bound that is nearer to zero. The other may just stand for infinity."""
        return np.minimum(np.abs(self.lower), np.abs(self.upper))

    @property
    def is_bounded(self) -> Mask:
        """Whether each point has a finite bound."""
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def project(self, values: Array) -> Array:
        """The values, clipped to the interval."""
        return np.clip(values, self.lower, self.upper)

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """The derivative of v - P(v) is one outside the interval, and zero inside."""
        outside = (self.active_set(values) != 0) | (self.lower == self.upper)
        return scipy.sparse.diags_array(outside.astype(float), shape=2 * values.shape)

    def support(self, multiplier: Array) -> Array:
        """The multiplier times the upper bound if it is positive, else times the lower one."""
        bound = np.where(multiplier > 0, self.upper, np.where(multiplier < 0, self.lower, 0.0))
        return multiplier * bound

    def only_at(self, points: Mask) -> "Interval":
        """The bounds at these points, and none at the others."""
        return Interval(np.where(points, self.lower, -np.inf), np.where(points, self.upper, np.inf))

    def parameters(self) -> list[Array]:
        """Both bounds."""
        return [self.lower, self.upper]

    def active_set(self, values: Array) -> ActiveSet:
        """-1 below the interval, +1 above it, else 0."""
        return (values > self.upper).astype(np.int8) - (values < self.lower)

    def cones(self) -> Cones:
        """A half-line for each finite bound."""
        return HalfLines(self.lower, self.upper)


@dataclass(frozen=True)
class Ball(ConvexSet):
    """|value| ≤ radius, in the Euclidean norm."""

    radius: Array
    width: int

    @property
    def limits(self) -> Array:
        """The radii."""
        return self.radius

    def project(self, values: Array) -> Array:
        """min(1, radius/|v|) v."""
        vectors = values.reshape(-1, self.width)
        return np.asarray(self._shrinkage(vectors)[:, None] * vectors).ravel()

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """n nᵀ + (1 - radius/|v|)(I - n nᵀ) outside the ball, with n = v/|v|."""
        vectors = values.reshape(-1, self.width)
        shrinkage = self._shrinkage(vectors)
        outside = shrinkage < 1.0
        normals = vectors[outside] / np.linalg.norm(vectors[outside], axis=1, keepdims=True)
        tangential = np.eye(self.width) - normals[:, :, None] * normals[:, None, :]
        blocks = np.eye(self.width) - shrinkage[outside, None, None] * tangential
        entries = (blocks, np.flatnonzero(outside), np.append(0, np.cumsum(outside)))
        return scipy.sparse.bsr_array(entries, shape=2 * values.shape, blocksize=blocks.shape[1:])

    def support(self, multiplier: Array) -> Array:
        """The multiplier's norm times the radius."""
        norms = magnitudes(multiplier.reshape(-1, self.width))
        return norms * np.where(norms > 0, self.radius, 0.0)

    def only_at(self, points: Mask) -> "Ball":
        """The balls at these points, and no bound at the others."""
        return Ball(np.where(points, self.radius, np.inf), self.width)

    def active_set(self, values: Array) -> ActiveSet:
        """1 outside the ball, else 0."""
        return (self._shrinkage(values.reshape(-1, self.width)) < 1.0).astype(np.int8)

    def cones(self) -> Cones:
        """The second-order cone that holds (radius, value), for each finite radius."""
        return SecondOrderCones(self.radius, self.width)

    def _shrinkage(self, vectors: Array) -> Array:
        norms = magnitudes(vectors)
        return np.divide(self.radius, norms, out=np.ones_like(norms), where=norms > self.radius)


def magnitudes(vectors: Array) -> Array:
    """The Euclidean norm of each row."""
    if vectors.shape[1] == 1:
        return np.abs(vectors[:, 0])
    return np.sqrt(np.square(vectors) @ np.ones(vectors.shape[1]))
