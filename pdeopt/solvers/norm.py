"""The norm in which one block of the optimality system is measured."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pdeopt.parallel import Array, totals_and_largest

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
        residual_scale: float,
        unknown_scale: float,
        rounding: Array,
        weights: Array | float,
        data_size: float,
        found: float,
    ) -> "Norm":
        """The norm, with rounding errors that stay far below the size of the data.

        A singular matrix gives a huge x, whose rounding errors must not excuse its residual.

        Args:
            found: The weighted sum of the rounding errors on all ranks.
        """
        allowed = _MOST_ROUNDING * (residual_scale + data_size)
        if found > allowed:
            rounding, found = rounding * (allowed / found), allowed
        return cls(residual_scale + _ABOVE_ROUNDING * found, unknown_scale, rounding, weights)

    def with_terms(self, terms: Array) -> "Norm":
        """The norm of equations that also have terms of these sizes, and their rounding errors."""
        return replace(self, rounding=self.rounding + 4 * np.finfo(float).eps * terms)

    def terms(self, residual: Array, distance: Array) -> tuple[float, Array]:
        """This rank's share of a sum and of a maximum over all ranks, which `error` needs."""
        excess = np.abs(residual)
        excess -= self.rounding
        excess *= self.weights
        return np.maximum(excess, 0.0, out=excess).sum(), distance

    def error(self, summed: float, most: float) -> float:
        """The larger of ‖residual‖ and the relative distance."""
        return max(ratio(summed, self.residual_scale), ratio(most, self.unknown_scale))


def largest_error(
    comm: MPI.Comm,
    norms: Mapping[str, Norm],
    residuals: Mapping[str, Array],
    distances: Mapping[str, Array],
) -> float:
    """The largest of the blocks' errors, in one reduction. Collective."""
    far = {name: distances.get(name, np.zeros(0)) for name in residuals}
    terms = {name: norms[name].terms(residuals[name], far[name]) for name in residuals}
    sums, most = totals_and_largest(
        comm,
        {name: pair[0] for name, pair in terms.items()},
        {name: pair[1] for name, pair in terms.items()},
    )
    return max((norms[name].error(sums[name], most[name]) for name in terms), default=0.0)


def ratio(error: float, scale: float) -> float:
    """error / (scale + error): a relative error that is defined on a zero scale, and at most 1."""
    if not np.isfinite(error + scale):
        return np.inf
    return error / (scale + error) if error else 0.0
