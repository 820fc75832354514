"""Small matrices are factored on one rank. On many, their messages would cost far more."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.mumps import Factorization
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.sparse import Sparse, petsc_matrix
from pdeopt.parallel import Array

# One rank factors this many rows in about a tenth of a second.
_MOST_ROWS, _ROWS_A_RANK = 20_000, 2_000


def is_worth_gathering(comm: MPI.Comm, rows: int) -> bool:
    """Whether one rank factors a matrix of this size faster than all together."""
    return comm.size > 1 and rows <= min(_MOST_ROWS, _ROWS_A_RANK * comm.size)


class Gathered:
    """A `Factorization` that rank 0 does alone. All methods are collective."""

    def __init__(self, factors: Factorization) -> None:
        self._factors = factors

    def factor(self, matrix: Sparse) -> None:
        """Take on a new matrix."""
        self._comm, self._counts = matrix.comm, np.diff(matrix.mat.getOwnershipRanges())
        parts = self._comm.gather(matrix.rows())

        def factor() -> None:
            rows = scipy.sparse.vstack(parts, format="csr")
            self._factors.factor(Sparse(petsc_matrix(MPI.COMM_SELF, rows, rows.shape[1])))

        self._on_root(factor)

    def solve(self, rhs: Array, weights: Array, *, transposed: bool) -> Array:
        """As `Factorization.solve`."""
        comm, solution = self._comm, np.empty(len(rhs))
        whole = np.empty((0 if comm.rank else self._counts.sum(), 2))
        comm.Gatherv(np.column_stack([rhs, weights]), [whole, 2 * self._counts])
        found = self._on_root(lambda: self._factors.solve(*whole.T, transposed=transposed))
        comm.Scatterv(None if found is None else [found, self._counts], solution)
        return solution

    def _on_root[T](self, task: Callable[[], T]) -> T | None:
        value = failure = None
        if self._comm.rank == 0:
            try:
                value = task()
            except (LinearSolveError, MemoryError) as error:
                failure = error
            except PETSc.Error as error:
                failure = LinearSolveError(f"the factorization failed: {error}")
        if failure := self._comm.bcast(failure):
            raise failure
        return value


def use_gathered(pc: PETSc.PC, matrix: PETSc.Mat, factors: Factorization) -> None:
    """Have a preconditioner solve with these factors of its matrix, on rank 0."""
    gathered, shell = Gathered(factors), Shell()
    gathered.factor(Sparse(matrix.convert("aij", PETSc.Mat())))

    def solve(rhs: Array, x: Array) -> None:
        try:
            x[:] = gathered.solve(rhs, np.ones(len(rhs)), transposed=False)
        except LinearSolveError:  # It cannot pass through PETSc, whose solver will report this.
            x[:] = np.nan

    shell.action = solve
    pc.setType("python")
    pc.setPythonContext(shell)
