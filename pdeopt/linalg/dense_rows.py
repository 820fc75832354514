"""A matrix of a few dense rows, such as integrals."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.sparse import Factors, Sparse


class DenseRows(Sparse):
    """Kept as its transpose, because PETSc would gather each row on one rank."""

    def __init__(self, columns: Sparse) -> None:
        self.comm, self.local_shape = columns.comm, columns.local_shape[::-1]
        self.shape = columns.shape[::-1]
        self._transpose = self._columns = columns
        self.row_norms = columns.magnitude.transposed_times(np.ones(self.local_shape[1]))

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The rows themselves, for a direct solver. Collective at first, and so is `rows`."""
        return self._columns.mat.transpose(PETSc.Mat())

    @cached_property
    def magnitude(self) -> Sparse:
        """The matrix of the entries' magnitudes."""
        return DenseRows(self._columns.magnitude)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Sparse):
            return self._columns.transposed_times(other)
        if other.shape[1] <= self.shape[0]:
            return self._columns.T @ other
        return DenseRows(other.T @ self._columns)

    def __add__(self, other: Sparse) -> Sparse:
        return DenseRows(self._columns + other.T)

    def scaled(self, left: Factors = None, right: Factors = None) -> Sparse:
        """diag(left) A diag(right)."""
        return DenseRows(self._columns.scaled(right, left))
