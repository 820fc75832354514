"""A PETSc matrix that reads like a SciPy one."""

from functools import cached_property
from typing import overload

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.lifetime import lasting
from pdeopt.parallel import Array, Indices, Mask, count, largest, offset

type Factors = Array | Mask | None


class Sparse:
    """An immutable distributed matrix that acts on each rank's own part of an array.

    Every operation is collective.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self.comm: MPI.Comm = mat.comm.tompi4py()
        self.local_shape: tuple[int, int] = mat.getLocalSize()

    @staticmethod
    def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int) -> "Sparse":
        """From this rank's rows, with global column numbers, and its share of the columns."""
        rows.sum_duplicates()
        first = offset(comm, columns)
        is_diagonal = rows.nnz <= columns == rows.shape[0] and np.array_equal(
            rows.indices - first, np.repeat(np.arange(columns), np.diff(rows.indptr))
        )
        if not count(comm, not is_diagonal):
            return Diagonal(comm, np.asarray(rows.sum(axis=1), dtype=float))
        matrix = Sparse(petsc_matrix(comm, rows, columns))
        matrix.row_norms = _row_norms(rows)
        return matrix

    @staticmethod
    def local(comm: MPI.Comm, block: scipy.sparse.sparray) -> "Sparse":
        """The block-diagonal matrix to which each rank gives one block."""
        block = scipy.sparse.csr_array(block)
        widths = comm.allgather(block.shape[1])
        entries = (block.data, block.indices + sum(widths[: comm.rank]), block.indptr)
        rows = scipy.sparse.csr_array(entries, shape=(block.shape[0], sum(widths)))
        return Sparse.from_rows(comm, rows, block.shape[1])

    def rows(self) -> scipy.sparse.csr_array:
        """A copy of this rank's rows, with global column numbers. Not collective."""
        pointers, columns, values = self.mat.getValuesCSR()
        shape = (self.local_shape[0], self.mat.getSize()[1])
        return scipy.sparse.csr_array((values, columns, pointers), shape=shape)

    @property
    def T(self) -> "Sparse":  # noqa: N802
        """The transpose, which is the same object if the matrix is symmetric."""
        return self._transpose or self

    @cached_property
    def diagonal(self) -> Array:
        """This rank's diagonal entries."""
        return np.array(self.mat.getDiagonal().array_r)

    @cached_property
    def row_norms(self) -> Array:
        """The sum of magnitudes in each of this rank's rows."""
        return _row_norms(self.rows())

    @cached_property
    def magnitude(self) -> "Sparse":
        """The matrix of the entries' magnitudes."""
        return Sparse.from_rows(self.comm, abs(self.rows()), self.local_shape[1])

    @property
    def largest_entry(self) -> float:
        """The largest magnitude of an entry."""
        return largest(self.comm, self.rows().data)

    @property
    def lumped(self) -> "Sparse":
        """The diagonal of row sums if this is like a first-order mass matrix, else the matrix."""
        return self._row_sums or self

    @overload
    def __matmul__(self, other: Array) -> Array: ...
    @overload
    def __matmul__(self, other: "Sparse") -> "Sparse": ...
    def __matmul__(self, other: "Array | Sparse") -> "Array | Sparse":
        if isinstance(other, Diagonal):
            return self.scaled(right=other.diagonal)
        if isinstance(other, Sparse):
            return _detached(self.mat.matMult(other.mat))
        result = np.empty(self.local_shape[0])
        self.mat.mult(self._view(other, 1), self._view(result, 0))
        return result

    def transposed_times(self, values: Array) -> Array:
        """Aᵀ values, without forming the transpose."""
        result = np.empty(self.local_shape[1])
        self.mat.multTranspose(self._view(values, 0), self._view(result, 1))
        return result

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse.from_rows(self.comm, self.rows() + other.rows(), self.local_shape[1])

    def scaled(self, left: Factors = None, right: Factors = None) -> "Sparse":
        """diag(left) A diag(right)."""
        mat = self.mat.copy()
        mat.diagonalScale(
            *(f if f is None else self._view(f, k) for k, f in enumerate((left, right)))
        )
        return Sparse(mat)

    def galerkin(self, prolongation: "Sparse") -> "Sparse":
        """PᵀAP."""
        return _detached(self.mat.ptap(prolongation.mat))

    def _view(self, values: Array | Mask, axis: int) -> PETSc.Vec:
        values = np.require(values, float, ["C_CONTIGUOUS", "WRITEABLE"])
        return PETSc.Vec().createWithArray(values, self.mat.getSizes()[axis], comm=self.mat.comm)

    @cached_property
    def _is_square(self) -> bool:
        return not count(self.comm, self.local_shape[0] != self.local_shape[1])

    @cached_property
    def _transpose(self) -> "Sparse | None":
        if self._is_square:
            probe = np.random.default_rng(self.comm.rank).random(self.local_shape[0])
            mirrored = self.transposed_times(probe)
            if not count(self.comm, np.abs(self @ probe - mirrored) > 1e-14 * self.row_norms):
                return None
        return Sparse(self.mat.transpose(PETSc.Mat()))

    @cached_property
    def _row_sums(self) -> "Sparse | None":
        if not self._is_square:
            return None
        sums = self @ np.ones(self.local_shape[1])
        mixed_signs = np.abs(sums) < (1 - 1e-10) * self.row_norms
        if count(self.comm, mixed_signs | (4 * np.abs(self.diagonal) < self.row_norms)):
            return None
        return Diagonal(self.comm, sums)


class Diagonal(Sparse):
    """A diagonal matrix. Most blocks of a lumped problem are, and need no more than NumPy."""

    def __init__(self, comm: MPI.Comm, diagonal: Array) -> None:
        self.comm = comm
        self.local_shape = (len(diagonal), len(diagonal))
        self.diagonal = diagonal
        self._transpose = self._row_sums = None
        self._sizes = comm.allgather(len(diagonal))

    @cached_property
    def row_norms(self) -> Array:
        """The entries' magnitudes."""
        return self.diagonal if np.all(self.diagonal >= 0) else np.abs(self.diagonal)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The PETSc matrix."""
        return petsc_matrix(self.comm, self.rows(), len(self.diagonal))

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows without zeros, with global column numbers. Not collective."""
        nonzero = self.diagonal != 0
        columns = np.flatnonzero(nonzero) + sum(self._sizes[: self.comm.rank])
        pointers = np.append(0, np.cumsum(nonzero))
        entries = (self.diagonal[nonzero], petsc_indices(columns), petsc_indices(pointers))
        return scipy.sparse.csr_array(entries, shape=(len(nonzero), sum(self._sizes)))

    @overload
    def __matmul__(self, other: Array) -> Array: ...
    @overload
    def __matmul__(self, other: Sparse) -> Sparse: ...
    def __matmul__(self, other: Array | Sparse) -> Array | Sparse:
        return other.scaled(self.diagonal) if isinstance(other, Sparse) else self.diagonal * other

    def __add__(self, other: Sparse) -> Sparse:
        if isinstance(other, Diagonal):
            return Diagonal(self.comm, self.diagonal + other.diagonal)
        return super().__add__(other)

    def scaled(self, left: Factors = None, right: Factors = None) -> Sparse:
        """diag(left) A diag(right)."""
        diagonal = self.diagonal
        for factors in (left, right):
            diagonal = diagonal if factors is None else diagonal * factors
        return Diagonal(self.comm, diagonal)

    def galerkin(self, prolongation: Sparse) -> Sparse:
        """PᵀAP."""
        return _detached(prolongation.mat.transposeMatMult(prolongation.scaled(self.diagonal).mat))


def petsc_indices(indices: Indices) -> Indices:
    """The indices in PETSc's integer type."""
    return np.asarray(indices, dtype=PETSc.IntType)


def petsc_matrix(comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int) -> PETSc.Mat:
    """As `Sparse.from_rows`, for rows whose entries are sorted. Collective."""
    sizes = ((rows.shape[0], PETSc.DECIDE), (columns, rows.shape[1]))
    csr = (petsc_indices(rows.indptr), petsc_indices(rows.indices), rows.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=lasting(comm))


def _detached(product: PETSc.Mat) -> Sparse:
    """A product without the factors and work space that PETSc keeps for repeating it."""
    matrix = Sparse(product.copy())
    product.destroy()
    return matrix


def _row_norms(rows: scipy.sparse.csr_array) -> Array:
    entries = (np.abs(rows.data), np.zeros_like(rows.indices), rows.indptr)
    return np.asarray(scipy.sparse.csr_array(entries, shape=(rows.shape[0], 1)) @ np.ones(1))
