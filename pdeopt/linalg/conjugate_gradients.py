"""The recurrences of the preconditioned conjugate gradient method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt.parallel import Array, total, totals


@dataclass(frozen=True)
class SearchDirection:
    """A direction d, with A d as its `image`, d · A d and d · residual."""

    vector: Array
    image: Array
    curvature: float
    slope: float


class ConjugateGradients:
    """Gives one direction after the other. Its user sums the steps, and says when to stop.

    Each direction is made conjugate to the latest and to the first few, since rounding would
    let the eigenvectors that those have found come back. All methods are collective.

    Args:
        product: Applies A.
        precondition: For a residual, gives what counts of it, and the preconditioner times that.
        kept: How many first directions there is room for.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        product: Callable[[Array], Array],
        precondition: Callable[[Array], tuple[Array, Array]],
        residual: Array,
        kept: int = 0,
    ) -> None:
        self._comm, self._product, self._precondition = comm, product, precondition
        self.residual, self._kept = residual, kept
        self._earlier: list[SearchDirection] = []
        self._preconditioned: tuple[Array, float] | None = None

    @property
    def square(self) -> float:
        """The residual times the preconditioned residual."""
        return self._gradient()[1]

    def direction(self) -> SearchDirection:
        """The next direction. It costs one product."""
        gradient, square = self._gradient()
        shares = totals(self._comm, *(known.image @ gradient for known in self._earlier))
        vector = gradient
        for share, known in zip(shares, self._earlier, strict=True):
            vector = vector - (share / known.curvature) * known.vector
        # These two are equal, until the errors of the products are all that is left.
        if not (slope := total(self._comm, vector @ self.residual)) > square / 2:
            vector, slope, self._earlier = gradient, square, []
        self._earlier, self._preconditioned = self._earlier[: self._kept], None
        image = self._product(vector)
        return SearchDirection(vector, image, total(self._comm, vector @ image), slope)

    def advance(self, direction: SearchDirection) -> float:
        """Go to the stationary point along the latest direction. Returns the step's length."""
        length = float(np.divide(direction.slope, direction.curvature))
        self.residual = self.residual - length * direction.image
        self._earlier.append(direction)
        return length

    def _gradient(self) -> tuple[Array, float]:
        if self._preconditioned is None:
            self.residual, gradient = self._precondition(self.residual)
            self._preconditioned = gradient, total(self._comm, self.residual @ gradient)
        return self._preconditioned
