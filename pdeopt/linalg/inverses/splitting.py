"""Blocks of a mixed space, seen as one block for each field."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.memo import Memo
from pdeopt.linalg.sparse import Sparse, petsc_indices
from pdeopt.parallel import Indices, count, offset


class Splitting(Inverse):
    """Gives `inner` a block for each field.

    Args:
        fields: For each mixed block, its fields' names, each with a function that gives its
            places in this rank's array.
    """

    def __init__(
        self, fields: Mapping[str, Mapping[str, Callable[[], Indices]]], inner: Inverse
    ) -> None:
        self._fields, self._inner, self.parts = fields, inner, [inner]
        self.label = f"the fields of {' and '.join(fields)} apart"
        self._memo = Memo()  # While the pieces of a matrix stay, so does their set-up.

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix."""
        matrix = BlockMatrix()
        for (row, column), block in system.matrix.items():
            for i, rows in self._of(row).items():
                for j, columns in self._of(column).items():
                    cut = partial(_submatrix, block, rows, columns)
                    is_whole, key = rows is None and columns is None, (id(rows), id(columns))
                    if piece := block if is_whole else self._memo.get(block, key, cut):
                        matrix[i, j] = piece
        scales = {n: scale for block, scale in system.row_scales.items() for n in self._of(block)}
        self._inner.prepare(Submatrix(system.comm, matrix, self._split(system.free), scales))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Split the right side, and join the solution."""
        solution = self._inner.solve(BlockVector(self._split(rhs)), reduction, accuracy)
        for block, fields in self._places.items():
            whole = np.empty(len(rhs[block]))
            for name, places in fields.items():
                whole[places] = solution.pop(name)
            solution[block] = whole
        return solution

    @cached_property
    def _places(self) -> dict[str, dict[str, Indices]]:
        blocks = self._fields.items()
        return {block: {name: find() for name, find in own.items()} for block, own in blocks}

    def _of(self, block: str) -> Mapping[str, Indices | None]:
        return self._places.get(block) or {block: None}

    def _split(self, blocks: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: values if places is None else values[places]
            for block, values in blocks.items()
            for name, places in self._of(block).items()
        }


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
