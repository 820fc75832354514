"""Discrete constraints: a function of the unknowns stays in a convex set at each point."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import reduce
from typing import Protocol

import numpy as np
import scipy.sparse
from mpi4py import MPI

from pdeopt.convex.sets import ConvexSet, magnitudes
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, largest, total

_FAR = 10.0

VIOLATED = 1e-6
"""A verdict calls a constraint violated from this share of its values on."""


class Enforcement(Enum):
    """How the active set method enforces a constraint."""

    BOX = auto()
    """It bounds the unknowns of one block themselves, which are fixed where it is active."""
    MULTIPLIER = auto()
    """Each point has a control of its own, so that any active set can be met exactly."""
    BORDER = auto()
    """It has a few dense rows, which get multipliers and are kept out of sparse products."""
    PENALTY = auto()
    """None of these: its multiplier may be a measure, or not unique."""


class Nonlinear(Protocol):
    """A smooth function g of the unknowns. All methods are collective."""

    def value(self, x: BlockVector) -> Array:
        """g(x)."""

    def derivative(self, x: BlockVector) -> Mapping[str, Sparse]:
        """g'(x) by column blocks."""

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        """The Hessian of multiplier · g."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """G x + offset lies in `admissible`.

    Its multiplier λ enters the optimality system as Gᵀλ. The user sees the density λ / weights.

    Attributes:
        name: Unique, and fit for a message.
        gradient: G by column blocks.
        weights: The share of the domain or boundary that each value stands for. Positive.
        l1_weights: On a box, the w of a cost Σ w|x| for its block, whose kink is like a bound at 0.
        nonlinear: If given, this g(x) lies in the set instead, and G only shows where g' has
            entries. The methods for affine problems take it `linearized`.
    """

    comm: MPI.Comm
    name: str
    gradient: Mapping[str, Sparse]
    offset: Array
    admissible: ConvexSet
    weights: Array
    enforcement: Enforcement
    l1_weights: Array | None = None
    nonlinear: Nonlinear | None = None

    @property
    def is_box(self) -> bool:
        """Whether it bounds the unknowns of one block themselves."""
        return self.enforcement is Enforcement.BOX

    @property
    def is_penalized(self) -> bool:
        """Whether the active set method needs a penalty for it."""
        return self.enforcement is Enforcement.PENALTY

    def value(self, x: BlockVector) -> Array:
        """G x + offset, or g(x). Collective."""
        return self.nonlinear.value(x) if self.nonlinear else self.derivative(x) + self.offset

    def linearized(self, x: BlockVector) -> "Constraint":
        """The affine constraint that touches this one at x. Collective."""
        if self.nonlinear is None:
            return self
        values, gradient = self.value(x), self.nonlinear.derivative(x)
        factors = self._row_scaling(values)
        if largest(self.comm, factors - 1):
            gradient = {name: block.scaled(factors) for name, block in gradient.items()}
        tangent = replace(self, gradient=gradient, nonlinear=None)
        return replace(tangent, offset=factors * values - tangent.derivative(x))

    def _row_scaling(self, values: Array) -> Array:
        """One, but less far out on a side that has no bound.

        A steep function's rows there would swamp every estimate of the constraint's size.
        """
        limits = np.repeat(self.admissible.limits, self.admissible.width)
        is_far = (limits > 0) & (np.abs(values) > _FAR * limits) & (self.excess(_FAR * values) == 0)
        return np.divide(_FAR * limits, np.abs(values), out=np.ones(len(values)), where=is_far)

    def bounded_rows(self) -> dict[str, Sparse]:
        """G without the rows that have no bound. Collective."""
        is_bounded = np.repeat(np.isfinite(self.admissible.limits), self.admissible.width)
        return {name: block.scaled(is_bounded) for name, block in self.gradient.items()}

    def derivative(self, change: BlockVector) -> Array:
        """G change. Collective."""
        return reduce(np.add, (block @ change[name] for name, block in self.gradient.items()))

    def term_sizes(self, x: BlockVector) -> Array:
        """|G| |x|, the sum of magnitudes in each row. Collective."""
        blocks = self.gradient.items()
        return reduce(np.add, (block.magnitude @ np.abs(x[name]) for name, block in blocks))

    def transposed_times(self, multiplier: Array) -> BlockVector:
        """Gᵀλ. Collective."""
        return BlockVector({name: block.T @ multiplier for name, block in self.gradient.items()})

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
        return self.magnitudes(self.excess(self.value(x)))

    def excess(self, values: Array) -> Array:
        """The values less their projection onto the admissible set."""
        return values - self.admissible.project(values)

    def magnitudes(self, values: Array) -> Array:
        """The Euclidean norm at each point."""
        return magnitudes(values.reshape(-1, self.admissible.width))


def l1_cost(constraints: Iterable[Constraint], x: BlockVector) -> float:
    """Σ w|x|, the part of the objective that is not smooth. Collective."""
    weighted = (c for c in constraints if c.l1_weights is not None)
    return sum(total(c.comm, c.l1_weights * np.abs(c.value(x))) for c in weighted)


def zeros_name(box: Constraint) -> str:
    """The name of the active set on which a box's L1 cost holds the unknowns at zero."""
    return f"the zeros within {box.name}"
