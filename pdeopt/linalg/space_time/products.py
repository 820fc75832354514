"""Products of one step's matrix with the values of one step, or of several at once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array

# The values that one product yields on a rank. So many stay in the processor's cache.
_BATCH = 600_000
# PETSc multiplies by this many columns at once.
_COLUMNS = 4


@dataclass
class Run:
    """Blocks along a diagonal that are the same matrix, from the steps (row, column) on."""

    block: Sparse
    row: int
    column: int
    length: int = 1


def runs_of(blocks: Mapping[tuple[int, int], Sparse]) -> list[Run]:
    """By their rows, so that the values of a step are still in the cache when next needed."""
    runs: list[Run] = []
    latest: dict[int, Run] = {}
    for i, j in sorted(blocks):
        block, run = blocks[i, j], latest.get(i - j)
        longest = _COLUMNS * max(_BATCH * block.comm.size // (_COLUMNS * block.shape[0] or 1), 1)
        if run and run.block is block and run.row + run.length == i and i % longest:
            run.length += 1
        else:
            latest[i - j] = Run(block, i, j)
            runs.append(latest[i - j])
    return runs


class Products:
    """Products with matrices of one shape. On a coarse mesh, new vectors would cost more.

    All methods are collective.
    """

    _vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def add(self, block: Sparse, values: Array, result: Array) -> None:
        """result += block values."""
        x, y = self._vectors = self._vectors or block.mat.createVecs()
        x.placeArray(values)
        y.placeArray(result)
        block.mat.multAdd(x, y, y)
        x.resetArray()
        y.resetArray()

    def apply(self, block: Sparse, values: Array, result: Array, *, add: bool) -> None:
        """The product with each row of the values, added to the result's rows or in their place.

        For several rows, the matrix is read and the ranks talk only once.
        """
        if not isinstance(block, Diagonal) and len(values) < _COLUMNS:
            if not add:
                result[:] = 0.0
            for source, target in zip(values, result, strict=True):
                self.add(block, source, target)
            return
        product = np.empty_like(result) if add else result
        if isinstance(block, Diagonal):
            np.multiply(block.diagonal, values, out=product)
        else:
            x, y = _dense(block, values, 1), _dense(block, product, 0)
            block.mat.matMult(x, y)
            y.destroy()
            x.destroy()
        if add:
            result += product


def _dense(block: Sparse, values: Array, axis: int) -> PETSc.Mat:
    """A view with a column for each of the rows."""
    comm, steps = block.mat.comm, len(values)
    sizes = ((block.local_shape[axis], block.shape[axis]), (PETSc.DECIDE, steps))
    return PETSc.Mat().createDense(sizes, array=values.reshape(-1), comm=comm)
