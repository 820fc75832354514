"""From the matrix of one level to that of the next: Galerkin's PᵀAP, block by block."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, Submatrix
from pdeopt.linalg.memo import Memo
from pdeopt.linalg.multigrid.prolongations import Hierarchy, prolongations_for
from pdeopt.linalg.space_time.matrix import SpaceTime, Sum, by_step, in_steps
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Mask, count

type Prolongations = Mapping[str, Sparse]
"""For each field, the one from the next coarser level."""

# Lumped, a bound that holds at one node would hold at all its coarse neighbours. So in time a
# diagonal is coarsened exactly once its entries are at most this share of the finest level's.
_EXACT_SHARE = 0.03


class Coarsening:
    """Coarsens fields that share their nodes, in space alone. All methods are collective.

    Other blocks, such as the multipliers of integrals, stay as they are on all levels.

    Args:
        fields: Their blocks. Algebraic levels are made for the first one's operator.
        hierarchy: Gives the coarser meshes.
        coarsest: The unknowns of one field, in one step, that are few enough to factor.
        steps: The number of time steps in each block. The same dofs are free in all of them.
    """

    def __init__(
        self,
        fields: Sequence[str],
        hierarchy: Callable[[], Hierarchy],
        coarsest: int,
        prefix: str,
        steps: int = 1,
    ) -> None:
        self.fields, self.steps, self._memo = fields, steps, Memo()
        self._hierarchy, self._coarsest, self._prefix = hierarchy, coarsest, prefix
        self._free: dict[str, Mask] = {}
        self._levels: list[dict[str, Sparse]] = []

    def levels(self, system: Submatrix) -> tuple[Submatrix, Sequence[Prolongations]]:
        """The prolongations, the finest first, which is zero at the fixed unknowns.

        Masks that are equal come back as the same array, so that caches can tell by identity.
        """
        first = self.fields[0]
        self._size = system.matrix[first, first].shape[0]
        if not self._free:
            self._find_prolongations(system.matrix[first, first], system.free[first])
        for name in self.fields:
            mask, known = system.free[name], dict.fromkeys([name, *self._free])
            equal = (n for n in known if n in self._free and _is_equal(system, self._free[n], mask))
            if (twin := next(equal, None)) is not None:
                self._free[name] = self._free[twin]
            else:
                self._free[name] = mask
            for finest in self._levels[:1]:
                masked = partial(self._masked, self._free[name])
                finest[name] = masked() if twin is None else finest[twin]
        return Submatrix(system.comm, system.matrix, {**system.free, **self._free}), self._levels

    def coarse(self, system: Submatrix, depth: int, *, may_lump: bool) -> Submatrix:
        """The next level's matrix. With `may_lump`, a diagonal coupling of two fields stays one."""
        prolongations, matrix = self._levels[depth], BlockMatrix()
        may_lump &= depth < self._nodal_levels or self.steps > 1
        for (row, column), block in system.matrix.items():
            left, right = prolongations.get(row), prolongations.get(column)
            if left is not None and left is right:
                matrix[row, column] = self._galerkin(block, left, may_lump and row != column)
            elif left or right:
                product = partial(_product, left, block, right)
                matrix[row, column] = self._memo.get(block, (row, column), product, left, right)
            else:
                matrix[row, column] = block
        free = {name: self._reached(matrix[name, name]) for name in self.fields}
        return Submatrix(system.comm, matrix, {**system.free, **free})

    def _find_prolongations(self, operator: Sparse, free: Mask) -> None:
        mask = by_step(free, self.steps)[0]
        step = in_steps(operator, self.steps).blocks[0, 0] if self.steps > 1 else operator
        nodal, algebraic = prolongations_for(
            step.scaled(mask, mask), self._hierarchy(), self._coarsest, self._prefix
        )
        self._in_space, self._nodal_levels = [*nodal, *algebraic], len(nodal)
        self._levels = [dict.fromkeys(self.fields, self._repeated(own)) for own in self._in_space]

    def _masked(self, free: Mask) -> Sparse:
        return self._repeated(self._in_space[0].scaled(by_step(free, self.steps)[0]))

    def _repeated(self, in_space: Sparse) -> Sparse:
        return SpaceTime.block_diagonal([in_space] * self.steps) if self.steps > 1 else in_space

    def _reached(self, operator: Sparse) -> Mask:
        """The coarse unknowns whose functions do not vanish at all free fine ones."""
        return self._memo.get(operator, "free", lambda: operator.diagonal != 0)

    def _galerkin(self, block: Sparse, prolongation: Sparse, may_lump: bool) -> Sparse:
        def make() -> Sparse:
            if isinstance(block, Sum):
                shared = self._galerkin(block.shared, prolongation, may_lump)
                return shared + self._galerkin(block.rest, prolongation, may_lump)
            if isinstance(prolongation, SpaceTime):
                return self._in_time(block, prolongation, may_lump)
            if may_lump and isinstance(block, Diagonal):
                return Diagonal(block.comm, prolongation.transposed_times(block.diagonal))
            return block.galerkin(prolongation)

        return self._memo.get(block, may_lump, make, prolongation)

    def _in_time(self, block: Sparse, prolongation: SpaceTime, may_lump: bool) -> Sparse:
        """Shared blocks stay shared. A diagonal with many entries gets the row sums of |P|ᵀA|P|."""
        in_space, comm = prolongation.blocks[0, 0], block.comm
        if isinstance(block, SpaceTime):
            size = in_space.local_shape[1]
            return block.map(lambda own: own.galerkin(in_space), (size, size))
        is_diagonal = may_lump and isinstance(block, Diagonal)
        if is_diagonal and count(comm, block.diagonal) > _EXACT_SHARE * self._size:
            sizes = by_step(block.diagonal, self.steps) * in_space.row_norms
            return Diagonal(comm, prolongation.magnitude.T @ sizes.ravel())
        rows = prolongation.some_rows(block.row_norms + block.T.row_norms > 0)
        return block.galerkin(Sparse.from_rows(comm, rows, prolongation.local_shape[1]))


def _is_equal(system: Submatrix, old: Mask, new: Mask) -> bool:
    return not count(system.comm, not np.array_equal(old, new))


def _product(left: Sparse | None, block: Sparse, right: Sparse | None) -> Sparse:
    block = block if right is None else block @ right
    return block if left is None else left.T @ block
