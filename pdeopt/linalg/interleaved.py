"""A square of equally shaped matrices, stored with a small dense block per pair of nodes."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.sparse import Sparse, petsc_indices
from pdeopt.parallel import Array, Indices


class Interleaved:
    """Entry (a, b) of the block at (i, j) is entry (i, j) of field matrix (a, b)."""

    def __init__(self, comm: MPI.Comm, fields: int, nodes: int) -> None:
        self._comm = comm
        self._nodes = nodes
        self._first = comm.exscan(nodes) or 0
        self._width = comm.allreduce(nodes)
        rows = np.arange(nodes, dtype=np.int64)
        # Sorted positions i * width + j of the stored blocks.
        self._diagonal = self._keys = rows * self._width + rows + self._first
        self._values = np.zeros((nodes, fields, fields))

    def set(self, a: int, b: int, matrix: Sparse | None) -> None:
        """Replace one field matrix. Not collective."""
        self._values[:, a, b] = 0.0
        if matrix is not None:
            rows = matrix.rows()
            starts = np.arange(self._nodes, dtype=np.int64) * self._width
            places = self._places(np.repeat(starts, np.diff(rows.indptr)) + rows.indices)
            self._values[places, a, b] = rows.data

    def assemble(self, shift: float = 0.0) -> PETSc.Mat:
        """The PETSc matrix, with its diagonal raised by the fraction `shift`. Collective.

        Unknowns without an equation get a one on the diagonal.
        """
        fields = self._values.shape[1]
        diagonal = (self._places(self._diagonal)[:, None], np.arange(fields), np.arange(fields))
        stored: Array = self._values[diagonal]
        self._values[diagonal] = np.where(stored == 0.0, 1.0, (1.0 + shift) * stored)
        rows, columns = np.divmod(self._keys, self._width)
        pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=self._nodes)))
        csr = (petsc_indices(pointers), petsc_indices(columns), self._values.ravel())
        size = (fields * self._nodes, fields * self._width)
        create = PETSc.Mat().createBAIJ if fields > 1 else PETSc.Mat().createAIJ
        matrix = create((size, size), bsize=fields, csr=csr, comm=self._comm)
        self._values[diagonal] = stored
        return matrix

    def _places(self, keys: Indices) -> Indices:
        """Where the blocks with these sorted keys are stored, after making room for new ones."""
        places = np.searchsorted(self._keys, keys)
        new = self._keys.take(places, mode="clip") != keys if len(keys) else keys.astype(bool)
        if new.any():
            self._keys = np.insert(self._keys, places[new], keys[new])
            self._values = np.insert(self._values, places[new], 0.0, axis=0)
            places += np.cumsum(new) - new
        return places


def interleave_copies(matrix: Sparse, fields: int) -> PETSc.Mat:
    """The matrix acting on each of several interleaved fields. Collective."""
    rows = scipy.sparse.kron(matrix.rows(), scipy.sparse.eye_array(fields), format="coo")
    rows.eliminate_zeros()
    return Sparse.from_rows(matrix.comm, rows.tocsr(), fields * matrix.local_shape[1]).mat
