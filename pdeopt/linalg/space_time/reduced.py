"""Conjugate gradients in the controls, with as few runs over the time steps as possible."""

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.reduced_krylov import ReducedKrylov
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.parallel import Array, total

_LEAST_REDUCTION = 1e-10
# Earlier residuals are kept while they take no more room than this many states.
_KEPT_STATES = 8


class ReducedCG(ReducedKrylov):
    """It carries state and adjoint along, which saves the last two runs of each solve.

    Attributes:
        is_like_cost: Whether the cost dominates the reduced Hessian. Its inverse then gives a
            first guess, which saves two more.
    """

    is_like_cost = False

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = np.inf) -> BlockVector:
        """The equation and the adjoint equation are solved almost exactly, whatever is asked."""
        if len(self._free) > len(self._controls):  # Multipliers make the matrix indefinite.
            return super().solve(rhs, reduction, accuracy)
        comm, free = self._reduced.comm, self._free
        rows = BlockMatrix({key: b for key, b in self._reduced.matrix.items() if key[0] in free})
        size = self._size(rhs.times(self._reduced.free))
        goal = max(min(reduction * size, accuracy), _LEAST_REDUCTION * size)
        own, zero = rhs.times(free), BlockVector({n: np.zeros(len(rhs[n])) for n in rhs})
        guess = self._precondition(own) if self.is_like_cost else 0.0 * own
        x = self._hessian.completed(guess, rhs)
        residual = (own - rows @ x).times(free)
        states = total(comm, [len(rhs[name]) for name in self._adjoints])
        earlier = _Residuals(
            comm, _KEPT_STATES * states / total(comm, list(map(len, own.values())))
        )
        direction, before = zero.only(free), np.inf
        for _ in range(self._limit):
            if self._size(residual) <= goal:
                return x
            preconditioned = self._precondition(residual)
            square = residual.dot(preconditioned, comm)
            earlier.add(residual, preconditioned, square)
            direction = preconditioned + (square / before) * direction
            change = self._hessian.completed(direction, zero)
            image = (rows @ change).times(free)
            curvature, before = direction.dot(image, comm), square
            self.iterations += 1
            if not (square > 0 and 0 < abs(curvature) < np.inf):
                break
            for name, part in change.items():  # In place: nothing else holds these arrays.
                x[name] += (square / curvature) * part
            residual = earlier.removed_from(residual - (square / curvature) * image)
            del change, image  # Their memory is needed.
        raise LinearSolveError("the iteration in the controls did not converge")

    def _size(self, residual: BlockVector) -> float:
        comm, scales = self._reduced.comm, self._reduced.row_scales
        return sum(total(comm, np.abs(part)) / (scales[n] or 1.0) for n, part in residual.items())


class _Residuals:
    """Keeps new residuals orthogonal to the first ones, which rounding would not.

    Controls on the boundary, or steady ones, are far fewer than the states, so this is cheap.
    """

    def __init__(self, comm: MPI.Comm, limit: float) -> None:
        self._comm, self._limit = comm, limit if limit > 2 * _KEPT_STATES else 0
        self._residuals: list[Array] = []
        self._duals: list[Array] = []

    def add(self, residual: BlockVector, preconditioned: BlockVector, square: float) -> None:
        if len(self._residuals) < self._limit:
            self._residuals.append(residual.flat())
            self._duals.append(preconditioned.only(residual).flat() / square)

    def removed_from(self, residual: BlockVector) -> BlockVector:
        if not self._residuals:
            return residual
        values = residual.flat()
        shares = np.array([dual @ values for dual in self._duals])
        self._comm.Allreduce(MPI.IN_PLACE, shares)
        for share, old in zip(shares, self._residuals, strict=True):
            values -= share * old
        return residual.like(values)
