"""Discrete constraints: an affine function of the unknowns stays in a convex set at each point."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Mask
from pdeopt.solvers.conditions import Sides


class ConvexSet(Protocol):
    """One convex set for each point. A point has `width` consecutive values."""

    @property
    def width(self) -> int:
        """The number of values at a point."""

    def excess(self, values: Array) -> Array:
        """The values less their projection onto the set."""

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """A generalized derivative of `excess`."""

    def sides(self, values: Array) -> Sides:
        """For each point: -1 below the set, +1 above or outside it, else 0."""

    def only_at(self, points: Mask) -> "ConvexSet":
        """The sets at these points, and the whole space at the others."""


@dataclass(frozen=True)
class Interval:
    """lower ≤ value ≤ upper."""

    lower: Array
    upper: Array
    width = 1

    def excess(self, values: Array) -> Array:
        """The values less their projection onto the set."""
        return np.asarray(values - np.clip(values, self.lower, self.upper))

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """One outside the interval, zero inside."""
        outside = (self.sides(values) != 0) | (self.lower == self.upper)
        return scipy.sparse.diags_array(outside.astype(float), shape=2 * values.shape)

    def sides(self, values: Array) -> Sides:
        """-1 below the interval, +1 above it, else 0."""
        return (values > self.upper).astype(np.int8) - (values < self.lower)

    def only_at(self, points: Mask) -> "Interval":
        """The bounds at these points, and none at the others."""
        return Interval(np.where(points, self.lower, -np.inf), np.where(points, self.upper, np.inf))

    @property
    def is_bounded(self) -> Mask:
        """Where there is a bound."""
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))


@dataclass(frozen=True)
class Ball:
    """|value| ≤ radius, in the Euclidean norm."""

    radius: Array
    width: int

    def excess(self, values: Array) -> Array:
        """(|v| - radius)⁺ v/|v|."""
        vectors = values.reshape(-1, self.width)
        return np.asarray((1.0 - self._shrinkage(vectors))[:, None] * vectors).ravel()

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

    def sides(self, values: Array) -> Sides:
        """1 outside the ball, else 0."""
        return (self._shrinkage(values.reshape(-1, self.width)) < 1.0).astype(np.int8)

    def only_at(self, points: Mask) -> "Ball":
        """The balls at these points, and no bound at the others."""
        return Ball(np.where(points, self.radius, np.inf), self.width)

    def _shrinkage(self, vectors: Array) -> Array:
        norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        return np.divide(self.radius, norms, out=np.ones_like(norms), where=norms > self.radius)


class Enforcement(Enum):
    """How a constraint is best enforced."""

    BOX = auto()
    """It bounds the unknowns of one block themselves, which are fixed where it is active."""
    MULTIPLIER = auto()
    """Each point has a control of its own, so that any active set can be met exactly."""
    PENALTY = auto()
    """Neither: its multiplier may be a measure, or not unique."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """G x + offset lies in `admissible`.

    Its force μ enters the optimality system as Gᵀμ. The multiplier is the density μ / weights.

    Attributes:
        name: Unique, and fit for a message.
        gradient: G by column blocks.
        weights: The share of the domain or boundary that each value stands for. Positive.
    """

    comm: MPI.Comm
    name: str
    gradient: dict[str, Sparse]
    offset: Array
    admissible: ConvexSet
    weights: Array
    enforcement: Enforcement

    def value(self, x: BlockVector) -> Array:
        """G x + offset. Collective."""
        return sum((block @ x[name] for name, block in self.gradient.items()), self.offset)

    def pull_back(self, force: Array) -> BlockVector:
        """Gᵀμ. Collective."""
        return BlockVector({name: block.T @ force for name, block in self.gradient.items()})

    def violation(self, x: BlockVector) -> Array:
        """Each point's distance from its set. Collective."""
        return self.norms(self.admissible.excess(self.value(x)))

    def norms(self, values: Array) -> Array:
        """The Euclidean norm at each point."""
        vectors = values.reshape(-1, self.admissible.width)
        return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))

    @cached_property
    def magnitudes(self) -> dict[str, Sparse]:
        """|G|ᵀ by blocks, which carries rounding errors from the points to the unknowns."""
        return {
            name: Sparse.from_rows(self.comm, abs(block.T.rows()), block.local_shape[0])
            for name, block in self.gradient.items()
        }
