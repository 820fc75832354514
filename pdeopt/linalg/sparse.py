"""A PETSc matrix that reads like a SciPy one."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import overload

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.errors import ProblemError
from pdeopt.linalg.lifetime import lasting
from pdeopt.parallel import Array, Indices, Mask, count, gathered, largest, offset

type Factors = Array | Mask | None

_LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


class Sparse:
    """An immutable distributed matrix that acts on each rank's own part of an array.

    Every operation is collective.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self.comm: MPI.Comm = mat.comm.tompi4py()
        self.local_shape: tuple[int, int] = mat.getLocalSize()
        self.shape: tuple[int, int] = mat.getSize()

    @staticmethod
    def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int) -> "Sparse":
        """From this rank's rows, with global column numbers, and its share of the columns."""
        rows.sum_duplicates()
        matrix = _Rows(comm, rows, columns)
        return Diagonal(comm, matrix.diagonal, matrix.heights) if matrix.is_diagonal else matrix

    @staticmethod
    def local(comm: MPI.Comm, block: scipy.sparse.sparray) -> "Sparse":
        """The block-diagonal matrix to which each rank gives one block."""
        block = scipy.sparse.csr_array(block)
        widths = comm.allgather(block.shape[1])
        # SciPy's own indices may have 32 bits where the global ones need more.
        entries = (block.data, block.indices + np.int64(sum(widths[: comm.rank])), block.indptr)
        rows = scipy.sparse.csr_array(entries, shape=(block.shape[0], sum(widths)))
        return Sparse.from_rows(comm, rows, block.shape[1])

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column numbers. They must not change. Not collective."""
        pointers, columns, values = self.mat.getValuesCSR()
        shape = (self.local_shape[0], self.shape[1])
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
        with self._view(other, 1) as x, self._view(result, 0) as y:
            self.mat.mult(x, y)
        return result

    def add_product(self, values: Array, result: Array) -> None:
        """result += A values."""
        result += self @ values

    def add_row_norms(self, factor: float, result: Array) -> None:
        """result += factor × row_norms."""
        result += factor * self.row_norms

    def transposed_times(self, values: Array) -> Array:
        """Aᵀ values, without forming the transpose."""
        result = np.empty(self.local_shape[1])
        with self._view(values, 0) as x, self._view(result, 1) as y:
            self.mat.multTranspose(x, y)
        return result

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse.from_rows(self.comm, self.rows() + other.rows(), self.local_shape[1])

    def scaled(self, left: Factors = None, right: Factors = None) -> "Sparse":
        """diag(left) A diag(right)."""
        mat = self.mat.copy()
        with self._view(left, 0) as rows, self._view(right, 1) as columns:
            mat.diagonalScale(rows, columns)
        return Sparse(mat)

    def times(self, factor: float) -> "Sparse":
        """The matrix times a number."""
        return self if factor == 1 else self.scaled(np.full(self.local_shape[0], factor))

    def only_rows(self, kept: Mask) -> "Sparse":
        """The matrix without the entries of the other rows."""
        rows = self.rows()[kept]
        pointers = rows.indptr[np.append(0, np.cumsum(kept))]
        shape = (len(kept), self.shape[1])
        entries = scipy.sparse.csr_array((rows.data, rows.indices, pointers), shape=shape)
        return _Rows(self.comm, entries, self.local_shape[1])

    def galerkin(self, prolongation: "Sparse") -> "Sparse":
        """PᵀAP."""
        return _detached(self.mat.ptap(prolongation.mat))

    def _view(self, values: Factors, axis: int) -> AbstractContextManager[PETSc.Vec | None]:
        """A vector on this array, for the time of a `with` block."""
        if values is None:
            return nullcontext()
        values = np.require(values, float, ["C_CONTIGUOUS", "WRITEABLE"])
        if self.comm.size == 1:
            sizes = (self.local_shape[axis], self.shape[axis])
            return nullcontext(PETSc.Vec().createWithArray(values, sizes, comm=self.mat.comm))
        return _placed(self.mat.createVecRight() if axis else self.mat.createVecLeft(), values)

    @cached_property
    def _is_square(self) -> bool:
        return np.array_equal(self.mat.getOwnershipRanges(), self.mat.getOwnershipRangesColumn())

    @cached_property
    def _transpose(self) -> "Sparse | None":
        if self._is_square:
            probe = np.random.default_rng(self.comm.rank).random(self.local_shape[0])
            mirrored = self.transposed_times(probe)
            if not count(self.comm, np.abs(self @ probe - mirrored) > 1e-14 * self.row_norms):
                return None
        return Sparse(self.mat.transpose(PETSc.Mat()))


class _Rows(Sparse):
    """Made from SciPy's rows. Many serve only in sums, and so never need a PETSc matrix."""

    def __init__(self, comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int) -> None:
        self.comm, self._rows, self.local_shape = comm, rows, (rows.shape[0], columns)
        parts = np.empty((comm.size, 4), np.int64)
        comm.Allgather(
            np.array([*self.local_shape, rows.nnz, _diagonal_offset(rows)], np.int64), parts
        )
        self.heights, widths, entries, offsets = parts.T
        firsts = np.cumsum(widths) - widths
        self.shape, self.first_column = (
            (int(self.heights.sum()), int(widths.sum())),
            int(firsts[comm.rank]),
        )
        self.is_diagonal = np.all((self.heights == widths) & ((entries == 0) | (offsets == firsts)))
        _check_index_range(*self.shape, int(entries.max()))

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The PETSc matrix."""
        return petsc_matrix(
            self.comm, self._rows, self.local_shape[1], self.shape[0], self.first_column
        )

    @cached_property
    def diagonal(self) -> Array:
        """This rank's diagonal entries."""
        return self._rows.diagonal(self.first_column).astype(float)

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column numbers. They must not change. Not collective."""
        return self._rows

    def scaled(self, left: Factors = None, right: Factors = None) -> Sparse:
        """diag(left) A diag(right)."""
        if left is None or right is not None:
            return super().scaled(left, right)
        rows = self._rows
        entries = (rows.data * np.repeat(left, np.diff(rows.indptr)), rows.indices, rows.indptr)
        return _Rows(self.comm, scipy.sparse.csr_array(entries, rows.shape), self.local_shape[1])


class Diagonal(Sparse):
    """A diagonal matrix. Most blocks of a lumped problem are, and need no more than NumPy.

    Args:
        sizes: Each rank's number of rows, if they are known.
    """

    def __init__(self, comm: MPI.Comm, diagonal: Array, sizes: Indices | None = None) -> None:
        self.comm = comm
        self.local_shape = (len(diagonal), len(diagonal))
        self.diagonal = diagonal
        self._transpose = None
        self._sizes = gathered(comm, len(diagonal)) if sizes is None else sizes
        self._first = int(self._sizes[: comm.rank].sum())
        self.shape = (int(self._sizes.sum()),) * 2
        _check_index_range(*self.shape)

    @cached_property
    def row_norms(self) -> Array:
        """The entries' magnitudes."""
        return self.diagonal if np.all(self.diagonal >= 0) else np.abs(self.diagonal)

    @cached_property
    def magnitude(self) -> Sparse:
        """The matrix of the entries' magnitudes."""
        return Diagonal(self.comm, self.row_norms, self._sizes)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The PETSc matrix."""
        return petsc_matrix(self.comm, self.rows(), len(self.diagonal), self.shape[0], self._first)

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows without zeros, with global column numbers. Not collective."""
        nonzero = self.diagonal != 0
        columns = np.flatnonzero(nonzero) + self._first
        pointers = np.append(0, np.cumsum(nonzero))
        entries = (self.diagonal[nonzero], petsc_indices(columns), petsc_indices(pointers))
        return scipy.sparse.csr_array(entries, shape=(len(nonzero), self.shape[1]))

    @overload
    def __matmul__(self, other: Array) -> Array: ...
    @overload
    def __matmul__(self, other: Sparse) -> Sparse: ...
    def __matmul__(self, other: Array | Sparse) -> Array | Sparse:
        return other.scaled(self.diagonal) if isinstance(other, Sparse) else self.diagonal * other

    def __add__(self, other: Sparse) -> Sparse:
        if isinstance(other, Diagonal):
            return Diagonal(self.comm, self.diagonal + other.diagonal, self._sizes)
        return other + self  # The other may have a structure to keep.

    def scaled(self, left: Factors = None, right: Factors = None) -> Sparse:
        """diag(left) A diag(right)."""
        diagonal = self.diagonal
        for factors in (left, right):
            diagonal = diagonal if factors is None else diagonal * factors
        return Diagonal(self.comm, diagonal, self._sizes)

    def galerkin(self, prolongation: Sparse) -> Sparse:
        """PᵀAP."""
        return _detached(prolongation.mat.transposeMatMult(prolongation.scaled(self.diagonal).mat))


def petsc_indices(indices: Indices) -> Indices:
    """The indices in PETSc's integer type."""
    return np.asarray(indices, dtype=PETSc.IntType)


def _check_index_range(*sizes: int) -> None:
    """Raise if `petsc_indices` would wrap. All ranks must pass the same sizes."""
    if max(sizes) > _LARGEST_INDEX:
        raise ProblemError(
            f"A matrix needs indices up to {max(sizes):.2g}, and PETSc's end at "
            f"{_LARGEST_INDEX:.2g}. Use more ranks, a coarser mesh, or a PETSc with 64-bit indices."
        )


def petsc_matrix(
    comm: MPI.Comm,
    rows: scipy.sparse.csr_array,
    columns: int,
    height: int = PETSc.DECIDE,
    first: int | None = None,
) -> PETSc.Mat:
    """As `Sparse.from_rows`, for sorted entries, whose arrays PETSc may share. Collective.

    It saves messages to give the number of all rows, and that of this rank's first column.
    """
    sizes = ((rows.shape[0], height), (columns, rows.shape[1]))
    pointers, indices = petsc_indices(rows.indptr), petsc_indices(rows.indices)
    csr: tuple[object, ...] = (pointers, indices, rows.data)
    if comm.size > 1:
        # Split into own and other columns, the arrays are taken over instead of entry by entry.
        first = offset(comm, columns) if first is None else first
        is_own = (indices >= first) & (indices < first + columns)
        others = np.flatnonzero(~is_own)
        before = petsc_indices(np.searchsorted(others, pointers))
        csr = (
            (pointers - before, indices[is_own] - first, rows.data[is_own]),
            (before, indices[others], rows.data[others]),
        )
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=lasting(comm))


@contextmanager
def _placed(vector: PETSc.Vec, values: Array | Mask) -> Iterator[PETSc.Vec]:
    """A matrix's own vectors know the ranks' shares. Any other would ask all ranks for them."""
    vector.placeArray(values)
    yield vector
    vector.resetArray()
    vector.destroy()


def _detached(product: PETSc.Mat) -> Sparse:
    """A product without the factors and work space that PETSc keeps for repeating it."""
    matrix = Sparse(product.copy())
    product.destroy()
    return matrix


def _diagonal_offset(rows: scipy.sparse.csr_array) -> int:
    """Column less row if that is the same for all entries, or else -1."""
    if not 0 < rows.nnz <= rows.shape[0]:
        return -1
    offsets = rows.indices - np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return int(offsets[0]) if np.all(offsets == offsets[0]) else -1


def _row_norms(rows: scipy.sparse.csr_array) -> Array:
    entries = (np.abs(rows.data), np.zeros(rows.nnz, rows.indices.dtype), rows.indptr)
    return np.asarray(scipy.sparse.csr_array(entries, shape=(rows.shape[0], 1)) @ np.ones(1))
