"""Discrete constraints: an affine function of the unknowns stays in a convex set at each point."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import Protocol

import numpy as np
import scipy.sparse
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Mask, largest, total
from pdeopt.solvers.conditions import Sides


class ConvexSet(Protocol):
    """One convex set for each point. A point has `width` consecutive values."""

    @property
    def width(self) -> int:
        """The number of values at a point."""

    @property
    def limits(self) -> Array:
        """The size of the set's bound at each point."""

    def project(self, values: Array) -> Array:
        """The nearest admissible values."""

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """A generalized derivative of the values less their projection."""

    def sides(self, values: Array) -> Sides:
        """For each point: -1 below the set, +1 above or outside it, else 0."""

    def support(self, force: Array) -> Array:
        """For each point, the largest product of the force with admissible values."""

    def only_at(self, points: Mask) -> "ConvexSet":
        """The sets at these points, and the whole space at the others."""


@dataclass(frozen=True)
class Interval:
    """lower ≤ value ≤ upper."""

    lower: Array
    upper: Array
    width = 1

    @property
    def limits(self) -> Array:
        """The bound that is nearer to zero. The other may just stand for infinity."""
        return np.minimum(np.abs(self.lower), np.abs(self.upper))

    def project(self, values: Array) -> Array:
        """The nearest admissible values."""
        return np.clip(values, self.lower, self.upper)

    def excess_derivative(self, values: Array) -> scipy.sparse.sparray:
        """One outside the interval, zero inside."""
        outside = (self.sides(values) != 0) | (self.lower == self.upper)
        return scipy.sparse.diags_array(outside.astype(float), shape=2 * values.shape)

    def sides(self, values: Array) -> Sides:
        """-1 below the interval, +1 above it, else 0."""
        return (values > self.upper).astype(np.int8) - (values < self.lower)

    def support(self, force: Array) -> Array:
        """The force times the bound that it pushes against."""
        return force * np.where(force > 0, self.upper, np.where(force < 0, self.lower, 0.0))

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

    @property
    def limits(self) -> Array:
        """The radii."""
        return self.radius

    def project(self, values: Array) -> Array:
        """The nearest admissible values."""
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

    def sides(self, values: Array) -> Sides:
        """1 outside the ball, else 0."""
        return (self._shrinkage(values.reshape(-1, self.width)) < 1.0).astype(np.int8)

    def support(self, force: Array) -> Array:
        """The force's norm times the radius."""
        norms = _norms(force.reshape(-1, self.width))
        return norms * np.where(norms > 0, self.radius, 0.0)

    def only_at(self, points: Mask) -> "Ball":
        """The balls at these points, and no bound at the others."""
        return Ball(np.where(points, self.radius, np.inf), self.width)

    def _shrinkage(self, vectors: Array) -> Array:
        norms = _norms(vectors)
        return np.divide(self.radius, norms, out=np.ones_like(norms), where=norms > self.radius)


class Enforcement(Enum):
    """How a constraint is best enforced."""

    BOX = auto()
    """It bounds the unknowns of one block themselves, which are fixed where it is active."""
    MULTIPLIER = auto()
    """Each point has a control of its own, so that any active set can be met exactly."""
    BORDER = auto()
    """It has a few dense rows, which get multipliers and are kept out of sparse products."""
    PENALTY = auto()
    """None of these: its multiplier may be a measure, or not unique."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """G x + offset lies in `admissible`.

    Its force μ enters the optimality system as Gᵀμ. The multiplier is the density μ / weights.

    Attributes:
        name: Unique, and fit for a message.
        gradient: G by column blocks.
        weights: The share of the domain or boundary that each value stands for. Positive.
        prices: On a box, the w of a cost Σ w|x| for its block. Its kink acts like a bound at zero.
    """

    comm: MPI.Comm
    name: str
    gradient: Mapping[str, Sparse]
    offset: Array
    admissible: ConvexSet
    weights: Array
    enforcement: Enforcement
    prices: Array | None = None

    def value(self, x: BlockVector) -> Array:
        """G x + offset. Collective."""
        return self.derivative(x) + self.offset

    def derivative(self, change: BlockVector) -> Array:
        """G change. Collective."""
        return reduce(np.add, (block @ change[name] for name, block in self.gradient.items()))

    def terms(self, x: BlockVector) -> Array:
        """A bound on the sum of magnitudes in each row of G x. Collective."""
        blocks = self.gradient.items()
        return reduce(np.add, (b.row_norms * largest(self.comm, x[name]) for name, b in blocks))

    def pull_back(self, force: Array) -> BlockVector:
        """Gᵀμ. Collective."""
        return BlockVector({name: block.T @ force for name, block in self.gradient.items()})

    def hessian(self, stiffness: scipy.sparse.sparray) -> BlockMatrix:
        """Gᵀ S G, given this rank's diagonal block of S. Collective."""
        weight = Sparse.local(self.comm, stiffness)
        weighted = {name: weight @ block for name, block in self.gradient.items()}
        return BlockMatrix(
            {(i, j): self.gradient[i].T @ weighted[j] for i in weighted for j in weighted}
        )

    def border(self) -> BlockMatrix:
        """G and Gᵀ, in a block row and a block column that have the constraint's name."""
        border = BlockMatrix()
        for name, block in self.gradient.items():
            border[self.name, name], border[name, self.name] = block, block.T
        return border

    def violation(self, x: BlockVector) -> Array:
        """Each point's distance from its set. Collective."""
        return self.norms(self.excess(self.value(x)))

    def excess(self, values: Array) -> Array:
        """The values less their projection onto the admissible set."""
        return values - self.admissible.project(values)

    def norms(self, values: Array) -> Array:
        """The Euclidean norm at each point."""
        return _norms(values.reshape(-1, self.admissible.width))


def _norms(vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return np.abs(vectors[:, 0])
    return np.sqrt(np.square(vectors) @ np.ones(vectors.shape[1]))


def absolute_cost(constraints: Iterable[Constraint], x: BlockVector) -> float:
    """Σ w|x|, the part of the objective that is not smooth. Collective."""
    priced = (c for c in constraints if c.prices is not None)
    return sum(total(c.comm, c.prices * np.abs(c.value(x))) for c in priced)


def zeros_name(box: Constraint) -> str:
    """The name of the active set on which a box's L1 cost holds the unknowns at zero."""
    return f"the zeros within {box.name}"
