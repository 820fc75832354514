"""A square of equally shaped matrices, stored with a small dense block per pair of nodes."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.sparse import Diagonal, Sparse, petsc_indices, petsc_matrix
from pdeopt.parallel import Mask, count

type Rows = scipy.sparse.csr_array
type Field = tuple[int, int]


class Interleaved:
    """Entry (a, b) of the block at (i, j) is entry (i, j) of field matrix (a, b).

    Attributes:
        mat: The PETSc matrix, after the first `update`.
    """

    def __init__(self, comm: MPI.Comm, fields: int, nodes: int) -> None:
        self._comm, self._fields, self._nodes = comm, fields, nodes
        self._pattern = self._identity()
        self._diagonal_fields: set[Field] = set()
        self.mat: PETSc.Mat | None = None

    def update(self, changed: Mapping[Field, Rows]) -> None:
        """Replace some field matrices, given by this rank's rows. Collective."""
        before, identity, places = self._pattern, self._identity(), {}
        for rows in {id(rows): rows for rows in changed.values()}.values():
            if not _same_places(rows, self._pattern):
                self._pattern = _marks(self._pattern + _marks(rows))
        for field, rows in changed.items():
            is_diagonal = rows.nnz <= self._nodes == (identity + _marks(rows)).nnz
            stays_diagonal = is_diagonal and field in self._diagonal_fields
            places[field] = identity if stays_diagonal else self._pattern
            (self._diagonal_fields.add if is_diagonal else self._diagonal_fields.discard)(field)
        # Writing single entries is slower than writing blocks, so it pays for a few only.
        is_whole = len(changed) == self._fields**2
        if self.mat is None or is_whole or count(self._comm, self._pattern.nnz > before.nnz):
            self._assemble(changed, None if is_whole else before)
            return
        for (a, b), marks in places.items():
            values = np.zeros(marks.nnz)
            values[_places(marks, changed[a, b])] = changed[a, b].data
            numbers = self.mat.getOwnershipRange()[0] + a + self._fields * np.arange(self._nodes)
            indices = (marks.indptr, self._fields * marks.indices + b)
            self.mat.setValuesIJV(
                *map(petsc_indices, indices), values, rowmap=petsc_indices(numbers)
            )
        self.mat.assemble()
        # PETSc 3.25 would keep SOR's old inverted diagonal blocks. This makes it forget them.
        self.mat.zeroRows([], diag=0.0)

    def _assemble(self, changed: Mapping[Field, Rows], before: Rows | None) -> None:
        """Make the matrix anew. The other fields are read from the old one, on its pattern."""
        fields, pattern = self._fields, self._pattern
        values = np.zeros((pattern.nnz, fields, fields))
        if self.mat is not None and before is not None:
            pointers, _, old = self.mat.getValuesCSR()
            owners = np.repeat(
                np.tile(np.arange(fields, dtype=np.int8), self._nodes), np.diff(pointers)
            )
            for a in range(fields):
                values[_places(pattern, before), a] = old[owners == a].reshape(-1, fields)
        self.mat = None  # Its memory is needed.
        for (a, b), rows in changed.items():
            if before is not None:
                values[:, a, b] = 0.0
            values[:, a, b][_places(pattern, rows)] = rows.data
        csr = (petsc_indices(pattern.indptr), petsc_indices(pattern.indices), values.ravel())
        size = (fields * self._nodes, fields * pattern.shape[1])
        create = PETSc.Mat().createBAIJ if fields > 1 else PETSc.Mat().createAIJ
        self.mat = create((size, size), bsize=fields, csr=csr, comm=lasting(self._comm))

    def _identity(self) -> Rows:
        return _marks(Diagonal(self._comm, np.ones(self._nodes)).rows())


def interleave_copies(matrix: Sparse, fields: int) -> PETSc.Mat:
    """The matrix acting on each of several interleaved fields. Collective."""
    if fields == 1:
        return matrix.mat
    rows = matrix.rows()[np.repeat(np.arange(matrix.local_shape[0]), fields)]
    own = np.tile(np.arange(fields, dtype=rows.indices.dtype), matrix.local_shape[0])
    entries = (rows.data, fields * rows.indices + np.repeat(own, np.diff(rows.indptr)), rows.indptr)
    copies = scipy.sparse.csr_array(entries, shape=(rows.shape[0], fields * rows.shape[1]))
    return petsc_matrix(matrix.comm, copies, fields * matrix.local_shape[1])


def _same_places(rows: Rows, pattern: Rows) -> bool:
    return np.array_equal(rows.indptr, pattern.indptr) and np.array_equal(
        rows.indices, pattern.indices
    )


def _marks(rows: Rows) -> Rows:
    """The sparsity pattern."""
    entries = (np.ones(rows.nnz, np.int8), rows.indices, rows.indptr)
    return scipy.sparse.csr_array(entries, shape=rows.shape)


def _places(pattern: Rows, rows: Rows) -> Mask | slice:
    """Which entries of the pattern the rows have."""
    if rows.nnz == pattern.nnz:
        return slice(None)
    return np.asarray((_marks(pattern) + _marks(rows)).data == 2)
