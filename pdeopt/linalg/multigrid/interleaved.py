"""A square of equally shaped matrices, stored with a small dense block per pair of nodes."""

import operator
from functools import reduce

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from pdeopt.linalg.blocks import Submatrix
from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.multigrid.prolongations import regularized
from pdeopt.linalg.sparse import Sparse, petsc_indices


def with_unit_rows(operator: Sparse, free: np.ndarray) -> Sparse:
    """The operator with nothing but a typical diagonal in the rows that are not free."""
    return regularized(operator.scaled(free))


def interleaved(system: Submatrix) -> PETSc.Mat:
    """Entry (a, b) of the small block at (i, j) is entry (i, j) of the blocks a, b. Collective.

    Off the diagonal blocks, the rows that are not free are left out.
    """
    names, blocks = list(system.free), system.matrix
    first, fields = blocks[names[0], names[0]], len(names)
    if fields == 1:
        return first.mat
    rows = {block: block.rows() for block in blocks.values()}
    # Each matrix marks its entries with a bit of its own, so that their sum tells where they are.
    bits = {block: np.uint16(1 << k) for k, block in enumerate(rows)}
    pattern = reduce(operator.add, (_marked(rows[block], bit) for block, bit in bits.items()))
    values = np.zeros((pattern.nnz, fields, fields))
    for (row, column), block in blocks.items():
        own, entries = rows[block], rows[block].data
        if row != column:
            entries = entries * np.repeat(system.free[row], np.diff(own.indptr))
        places = slice(None) if own.nnz == pattern.nnz else pattern.data & bits[block] != 0
        values[:, names.index(row), names.index(column)][places] = entries
    csr = (petsc_indices(pattern.indptr), petsc_indices(pattern.indices), values.ravel())
    size = (fields * first.local_shape[0], fields * first.shape[0])
    return PETSc.Mat().createBAIJ((size, size), bsize=fields, csr=csr, comm=lasting(first.comm))


def _marked(rows: scipy.sparse.csr_array, bit: np.uint16) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.full(rows.nnz, bit), rows.indices, rows.indptr), rows.shape)
