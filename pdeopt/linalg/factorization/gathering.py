"""Small matrices are factored on one rank. On many, their messages would cost far more."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from mpi4py import MPI

from pdeopt.linalg.factorization.mumps import Factorization, FactorSettings
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.sparse import Sparse, petsc_matrix
from pdeopt.parallel import Array

# One rank factors this many rows in about a tenth of a second.
_MOST_ROWS, _ROWS_A_RANK = 20_000, 2_000


def is_worth_gathering(comm: MPI.Comm, rows: int) -> bool:
    """Whether one rank factors a matrix of this size faster than all together."""
    return comm.size > 1 and rows <= min(_MOST_ROWS, _ROWS_A_RANK * comm.size)


class Gathered:
    """A `Factorization` that rank 0 does alone. All methods are collective."""

    def __init__(self, settings: FactorSettings) -> None:
        self._factors, self.uses_mumps = Factorization(settings), False

    def factor(self, matrix: Sparse, weights: Array) -> None:
        """As `Factorization.factor`."""
        self._comm, self._counts = matrix.comm, np.diff(matrix.mat.getOwnershipRanges())
        parts = self._comm.gather((matrix.rows(), weights))

        def factor() -> None:
            blocks, all_weights = zip(*parts or (), strict=True)
            rows = scipy.sparse.vstack(blocks, format="csr")
            whole = Sparse(petsc_matrix(MPI.COMM_SELF, rows, rows.shape[1]))
            self._factors.factor(whole, np.concatenate(all_weights))

        self._on_root(factor)

    def solve(self, rhs: Array, *, transposed: bool) -> Array:
        """As `Factorization.solve`."""
        comm, solution = self._comm, np.empty(len(rhs))
        whole = np.empty(0 if comm.rank else self._counts.sum())
        comm.Gatherv(np.ascontiguousarray(rhs), [whole, self._counts])
        found = self._on_root(lambda: self._factors.solve(whole, transposed=transposed))
        comm.Scatterv(None if found is None else [found, self._counts], solution)
        return solution

    def _on_root[T](self, task: Callable[[], T]) -> T | None:
        value = failure = None
        if self._comm.rank == 0:
            try:
                value = task()
            except Exception as error:  # Whatever it is, the other ranks must not be left waiting.
                is_known = isinstance(error, LinearSolveError)
                failure = str(error) if is_known else f"the factorization failed: {error!r}"
        failure, self.uses_mumps = self._comm.bcast((failure, self._factors.uses_mumps))
        if failure is not None:
            raise LinearSolveError(failure)
        return value
