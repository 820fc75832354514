"""A square of equally shaped matrices, stored with a small dense block per pair of nodes."""

import operator
from collections.abc import Mapping
from functools import reduce

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.sparse import Sparse, petsc_indices, petsc_matrix


def interleaved(blocks: Mapping[tuple[int, int], Sparse], fields: int) -> PETSc.Mat:
    """Entry (a, b) of the small block at (i, j) is entry (i, j) of `blocks[a, b]`. Collective."""
    first = blocks[0, 0]
    if fields == 1:
        return first.mat
    rows = {id(block): block.rows() for block in blocks.values()}
    # Each matrix marks its entries with a bit of its own, so that their sum tells where they are.
    bits = {key: np.uint8(1 << k) for k, key in enumerate(rows)}
    pattern = reduce(operator.add, (_marked(rows[key], bit) for key, bit in bits.items()))
    values = np.zeros((pattern.nnz, fields, fields))
    for (a, b), block in blocks.items():
        own = rows[id(block)]
        places = slice(None) if own.nnz == pattern.nnz else pattern.data & bits[id(block)] != 0
        values[:, a, b][places] = own.data
    csr = (petsc_indices(pattern.indptr), petsc_indices(pattern.indices), values.ravel())
    size = (fields * first.local_shape[0], fields * first.shape[0])
    return PETSc.Mat().createBAIJ((size, size), bsize=fields, csr=csr, comm=lasting(first.comm))


def interleaved_copies(matrix: Sparse, fields: int) -> PETSc.Mat:
    """The matrix acting on each of several interleaved fields. Collective."""
    if fields == 1:
        return matrix.mat
    rows = matrix.rows()[np.repeat(np.arange(matrix.local_shape[0]), fields)]
    own = np.tile(petsc_indices(np.arange(fields)), matrix.local_shape[0])
    columns = fields * petsc_indices(rows.indices) + np.repeat(own, np.diff(rows.indptr))
    entries = (rows.data, columns, rows.indptr)
    copies = scipy.sparse.csr_array(entries, shape=(rows.shape[0], fields * rows.shape[1]))
    return petsc_matrix(matrix.comm, copies, fields * matrix.local_shape[1])


def _marked(rows: scipy.sparse.csr_array, bit: np.uint8) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.full(rows.nnz, bit), rows.indices, rows.indptr), rows.shape)
