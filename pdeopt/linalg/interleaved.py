"""A square of equally shaped matrices, stored with a small dense block per pair of nodes."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.sparse import Diagonal, Sparse, petsc_indices
from pdeopt.parallel import Mask, count

type Rows = scipy.sparse.csr_array


class Interleaved:
    """Entry (a, b) of the block at (i, j) is entry (i, j) of field matrix (a, b).

    Attributes:
        mat: The PETSc matrix, after the first `update`.
    """

    def __init__(self, comm: MPI.Comm, fields: int, nodes: int) -> None:
        self._comm, self._fields, self._nodes = comm, fields, nodes
        self._pattern = _marks(Diagonal(comm, np.ones(nodes)).rows())
        self._entries: dict[tuple[int, int], Rows] = {}
        self.mat: PETSc.Mat | None = None

    def update(self, changed: Mapping[tuple[int, int], Rows]) -> None:
        """Replace some field matrices, given by this rank's rows. Collective."""
        previous, self._entries = self._entries, {**self._entries, **changed}
        stored = self._pattern.nnz
        for rows in {id(rows): rows for rows in changed.values()}.values():
            self._pattern = _marks(self._pattern + _marks(rows))
        # Writing single entries is slower than writing blocks, so it pays for a few only.
        work = sum(rows.nnz + previous.get(key, rows).nnz for key, rows in changed.items())
        if self.mat is None or count(self._comm, self._pattern.nnz > stored or work > 2 * stored):
            self.mat = self._assemble()
            return
        for (a, b), rows in changed.items():
            marks = _marks(rows) + _marks(previous.get((a, b), rows))
            values = np.zeros(marks.nnz)
            values[_places(marks, rows)] = rows.data
            numbers = self.mat.getOwnershipRange()[0] + a + self._fields * np.arange(self._nodes)
            indices = (marks.indptr, self._fields * marks.indices + b)
            self.mat.setValuesIJV(
                *map(petsc_indices, indices), values, rowmap=petsc_indices(numbers)
            )
        self.mat.assemble()
        # PETSc 3.25 would keep SOR's old inverted diagonal blocks. This makes it forget them.
        self.mat.zeroRows([], diag=0.0)

    def _assemble(self) -> PETSc.Mat:
        fields, pattern = self._fields, self._pattern
        values = np.zeros((pattern.nnz, fields, fields))
        for (a, b), rows in self._entries.items():
            values[:, a, b][_places(pattern, rows)] = rows.data
        csr = (petsc_indices(pattern.indptr), petsc_indices(pattern.indices), values.ravel())
        size = (fields * self._nodes, fields * pattern.shape[1])
        create = PETSc.Mat().createBAIJ if fields > 1 else PETSc.Mat().createAIJ
        return create((size, size), bsize=fields, csr=csr, comm=self._comm)


def interleave_copies(matrix: Sparse, fields: int) -> PETSc.Mat:
    """The matrix acting on each of several interleaved fields. Collective."""
    if fields == 1:
        return matrix.mat
    rows = matrix.rows()
    blocks = (rows.data[:, None, None] * np.eye(fields), rows.indices, rows.indptr)
    copies = scipy.sparse.bsr_array(blocks, shape=np.multiply(fields, rows.shape)).tocsr()
    copies.eliminate_zeros()
    return Sparse.from_rows(matrix.comm, copies, fields * matrix.local_shape[1]).mat


def _marks(rows: Rows) -> Rows:
    """The sparsity pattern."""
    entries = (np.ones(rows.nnz, np.int8), rows.indices, rows.indptr)
    return scipy.sparse.csr_array(entries, shape=rows.shape)


def _places(pattern: Rows, rows: Rows) -> Mask | slice:
    """Which entries of the pattern the rows have."""
    if rows.nnz == pattern.nnz:
        return slice(None)
    return np.asarray((_marks(pattern) + _marks(rows)).data == 2)
