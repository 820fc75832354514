"""A PETSc matrix that reads like a SciPy one."""

from functools import cached_property
from typing import overload

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.parallel import Array, Indices, Mask, count


class Sparse:
    """An immutable distributed matrix that acts on each rank's own part of an array.

    Every operation is collective.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int) -> "Sparse":
        """From this rank's rows, with global column numbers, and its share of the columns."""
        rows.sum_duplicates()
        sizes = ((rows.shape[0], PETSc.DECIDE), (columns, rows.shape[1]))
        csr = (petsc_indices(rows.indptr), petsc_indices(rows.indices), rows.data)
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    @classmethod
    def local(cls, comm: MPI.Comm, block: scipy.sparse.sparray) -> "Sparse":
        """The block-diagonal matrix to which each rank gives one block."""
        block = scipy.sparse.csr_array(block)
        widths = comm.allgather(block.shape[1])
        entries = (block.data, block.indices + sum(widths[: comm.rank]), block.indptr)
        rows = scipy.sparse.csr_array(entries, shape=(block.shape[0], sum(widths)))
        return cls.from_rows(comm, rows, block.shape[1])

    @classmethod
    def from_diagonal(cls, comm: MPI.Comm, diagonal: Array) -> "Sparse":
        """The diagonal matrix, which stores no zeros."""
        return cls.local(comm, scipy.sparse.diags_array(diagonal, shape=2 * diagonal.shape))

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the matrix."""
        return self.mat.comm.tompi4py()

    @property
    def local_shape(self) -> tuple[int, int]:
        """This rank's numbers of rows and of columns."""
        return self.mat.getLocalSize()

    def rows(self) -> scipy.sparse.csr_array:
        """A copy of this rank's rows, with global column numbers. Not collective."""
        pointers, columns, values = self.mat.getValuesCSR()
        shape = (self.local_shape[0], self.mat.getSize()[1])
        return scipy.sparse.csr_array((values, columns, pointers), shape=shape)

    @cached_property
    def T(self) -> "Sparse":  # noqa: N802
        """The transpose."""
        return Sparse(self.mat.transpose(PETSc.Mat()))

    @cached_property
    def diagonal(self) -> Array:
        """This rank's diagonal entries."""
        return np.array(self.mat.getDiagonal().array_r)

    @cached_property
    def row_norms(self) -> Array:
        """The sum of magnitudes in each of this rank's rows."""
        return np.asarray(abs(self.rows()).sum(axis=1))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether all entries off the diagonal vanish."""
        return not count(self.comm, self.row_norms > (1 + 1e-14) * np.abs(self.diagonal))

    @property
    def lumped(self) -> "Sparse":
        """The diagonal of row sums if this is like a first-order mass matrix, else the matrix."""
        return self._row_sums or self

    @cached_property
    def _row_sums(self) -> "Sparse | None":
        rows, columns = self.local_shape
        if count(self.comm, rows != columns) or self.is_diagonal:
            return None
        sums = self @ np.ones(columns)
        mixed_signs = np.abs(sums) < (1 - 1e-10) * self.row_norms
        if count(self.comm, mixed_signs | (4 * np.abs(self.diagonal) < self.row_norms)):
            return None
        return Sparse.from_diagonal(self.comm, sums)

    @overload
    def __matmul__(self, other: Array) -> Array: ...
    @overload
    def __matmul__(self, other: "Sparse") -> "Sparse": ...
    def __matmul__(self, other: "Array | Sparse") -> "Array | Sparse":
        if isinstance(other, Sparse):
            return Sparse(self.mat.matMult(other.mat))
        source, target = self._work
        source.array_w[:] = other
        self.mat.mult(source, target)
        return np.array(target.array_r)

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse.from_rows(self.comm, self.rows() + other.rows(), self.local_shape[1])

    def scaled(self, left: Array | Mask | None = None, right: Array | Mask | None = None) -> "Sparse":
        """diag(left) A diag(right), without the entries that become zero."""
        mat = self.mat
        if right is not None:
            mat = mat.copy()
            factors = mat.createVecRight()
            factors.array_w[:] = right
            mat.diagonalScale(None, factors)
        rows = Sparse(mat).rows()
        if left is not None:
            rows.data *= np.repeat(left, np.diff(rows.indptr))
        rows.eliminate_zeros()
        return Sparse.from_rows(self.comm, rows, self.local_shape[1])

    def galerkin(self, prolongation: "Sparse") -> "Sparse":
        """PᵀAP."""
        product = self.mat.ptap(prolongation.mat)
        # A copy lets go of the work space that PETSc keeps for repeating the product.
        return Sparse(product.copy())

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.mat.createVecs()


def petsc_indices(indices: Indices) -> Indices:
    """The indices in PETSc's integer type."""
    return np.asarray(indices, dtype=PETSc.IntType)
