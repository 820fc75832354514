"""Blocks of a mixed space, seen as one block for each field."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.solver import Preconditioner, ReducedMatrix
from pdeopt.linalg.sparse import Sparse, petsc_indices
from pdeopt.parallel import Indices, count, offset


class Splitting:
    """All methods are collective.

    Args:
        parts: For each mixed block, its fields' names and their places in this rank's array.
    """

    def __init__(self, parts: Mapping[str, Mapping[str, Indices]]) -> None:
        self._parts = parts
        # The pieces of a matrix are kept for as long as it lives, so that their set-up is too.
        self._known: WeakKeyDictionary[Sparse, dict[object, Sparse | None]] = WeakKeyDictionary()

    def matrix(self, reduced: ReducedMatrix) -> ReducedMatrix:
        """The matrix in the blocks of the fields."""
        matrix = BlockMatrix()
        for (row, column), block in reduced.matrix.items():
            for i, rows in self._of(row).items():
                for j, columns in self._of(column).items():
                    if piece := self._piece(block, rows, columns):
                        matrix[i, j] = piece
        free = {
            n: mask if at is None else mask[at]
            for b, mask in reduced.free.items()
            for n, at in self._of(b).items()
        }
        scales = {n: scale for b, scale in reduced.row_scales.items() for n in self._of(b)}
        return ReducedMatrix(reduced.comm, matrix, free, scales)

    def around(self, inner: Preconditioner) -> Preconditioner:
        """A preconditioner for the mixed blocks from one for the fields."""

        def precondition(rhs: BlockVector) -> BlockVector:
            fields = {
                n: v if at is None else v[at]
                for b, v in rhs.items()
                for n, at in self._of(b).items()
            }
            solution = inner(BlockVector(fields))
            for block in (block for block in self._parts if block in rhs):
                whole = np.empty(len(rhs[block]))
                for name, places in self._parts[block].items():
                    whole[places] = solution.pop(name)
                solution[block] = whole
            return solution

        return precondition

    def _of(self, block: str) -> Mapping[str, Indices | None]:
        return self._parts.get(block) or {block: None}

    def _piece(self, block: Sparse, rows: Indices | None, columns: Indices | None) -> Sparse | None:
        if rows is None and columns is None:
            return block
        known, key = self._known.setdefault(block, {}), (id(rows), id(columns))
        if key not in known:
            known[key] = _submatrix(block, rows, columns)
        return known[key]


def _submatrix(block: Sparse, rows: Indices | None, columns: Indices | None) -> Sparse | None:
    """These of each rank's own rows and columns, in this order. None if that is zero."""
    comm, sets = block.comm, []
    for places, size in zip((rows, columns), block.local_shape, strict=True):
        numbers = offset(comm, size) + (np.arange(size) if places is None else places)
        sets.append(PETSc.IS().createGeneral(petsc_indices(numbers), comm=block.mat.comm))
    entries = Sparse(block.mat.createSubMatrix(*sets)).rows()
    release_unused(comm)  # On several ranks, PETSc's copy would stay until the next step.
    if not count(comm, entries.data):
        return None
    return Sparse.from_rows(comm, entries, sets[1].getLocalSize())
