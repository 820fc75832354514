"""The norm in which one block of the optimality system is measured."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pdeopt.parallel import Array, largest, total

# Rounding errors may excuse a residual only up to this fraction of the data.
_MOST_ROUNDING = 1e-4
# Where the leading term is itself a rounding error, a residual of that size counts as 1e-8.
_ABOVE_ROUNDING = 1e8


@dataclass(frozen=True)
class Norm:
    """‖r‖ = Σ weight · max(|r| - rounding, 0) / residual_scale for residuals r.

    A residual is a functional, and the sum of its magnitudes is the norm of a measure. Unlike an
    L² norm, that does not depend on the mesh for loads on points and lines either.

    Attributes:
        residual_scale: That sum for the leading term of the block's equations, such as A y.
        unknown_scale: The magnitude of one unknown, for distances from a bound.
        rounding: The rounding error of each equation.
        weights: What each equation counts for.
    """

    residual_scale: float
    unknown_scale: float
    rounding: Array
    weights: Array | float

    @classmethod
    def with_bounded_rounding(
        cls,
        comm: MPI.Comm,
        residual_scale: float,
        unknown_scale: float,
        rounding: Array,
        weights: Array | float,
        data_size: float,
    ) -> "Norm":
        """The norm, with rounding errors that stay far below the size of the data. Collective.

        A singular matrix gives a huge x, whose rounding errors must not excuse its residual.
        """
        allowed = _MOST_ROUNDING * (residual_scale + data_size)
        found = total(comm, weights * rounding)
        if found > allowed:
            rounding, found = rounding * (allowed / found), allowed
        return cls(residual_scale + _ABOVE_ROUNDING * found, unknown_scale, rounding, weights)

    def with_terms(self, terms: Array) -> "Norm":
        """The norm of equations that also have terms of these sizes, and their rounding errors."""
        return replace(self, rounding=self.rounding + 4 * np.finfo(float).eps * terms)

    def error(self, comm: MPI.Comm, residual: Array, distance: Array) -> float:
        """The larger of ‖residual‖ and of the greatest relative distance. Collective."""
        excess = np.abs(residual)
        excess -= self.rounding
        excess *= self.weights
        size = total(comm, np.maximum(excess, 0.0, out=excess))
        farthest = largest(comm, distance)
        return max(ratio(size, self.residual_scale), ratio(farthest, self.unknown_scale))


def ratio(error: float, scale: float) -> float:
    """error / (scale + error): a relative error that is defined on a zero scale, and at most 1."""
    if not np.isfinite(error + scale):
        return np.inf
    return error / (scale + error) if error else 0.0
