"""A V-cycle for state and adjoint over all time steps at once.

It coarsens in space alone. Its smoother solves exactly for all steps of a node, so that it needs
no limit on the step's length, the control's cost or a barrier: Borzì, J. Comput. Appl. Math. 157
(2003), and González Andrade and Borzì, Comput. Optim. Appl. 51 (2012).
"""

from collections.abc import Callable, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.multigrid.coarsening import Hierarchy, prolongations_for, regularized
from pdeopt.linalg.multigrid.cycle import Blocks, Cycle, Multigrid
from pdeopt.linalg.solver import Preconditioner, ReducedMatrix
from pdeopt.linalg.space_time.matrix import SpaceTime, Sum, by_step, in_steps
from pdeopt.linalg.space_time.smoother import LineSmoother, upwinded
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count

_COARSEST_SHIFT = 1e-10
# Lumped, a bound that holds at one node would hold at all its coarse neighbours. So a diagonal is
# coarsened exactly once its entries are no more than this share of the finest level's unknowns.
_EXACT_SHARE = 0.03
# The coarsest levels, where state and adjoint are coupled most, limit the rate. Those with at most
# this share of the unknowns get two cycles.
_SMALL_SHARE = 0.02


class SpaceTimeMultigrid(Multigrid):
    """For one state, with the same dofs free in all steps. All methods are collective.

    Args:
        hierarchy: That of one step.
    """

    def __init__(
        self, fields: Sequence[tuple[str, str]], hierarchy: Hierarchy, prefix: str, steps: int
    ) -> None:
        super().__init__(fields, hierarchy, prefix)
        self._steps = steps
        self._levels: list[SpaceTime] | None = None
        self._projected: WeakKeyDictionary[Sparse, Sparse] = WeakKeyDictionary()
        self._stabilized: WeakKeyDictionary[Sparse, Sparse | None] = WeakKeyDictionary()

    def coupling(self, matrix: BlockMatrix, free: Masks) -> tuple[Array, Array]:
        """None is reported, since a lumped control keeps the steps' blocks shared."""
        return (np.zeros(len(free[self.columns[0]])),) * 2

    def cycle(self, matrix: BlockMatrix, free: Masks, stiff: Mask | None) -> Preconditioner:
        """The cycle for this matrix."""
        mask = free[self.columns[0]]
        blocks = {
            (a, b): matrix[row, column]
            for a, row in enumerate(self.rows)
            for b, column in enumerate(self.columns)
            if (row, column) in matrix
        }
        if self._levels is None:
            self._levels = self._prolongations_in_time(blocks[0, 0], mask)
        self._finest = blocks[0, 0].shape[0]
        cycle = self._cycle(blocks, mask, self._levels)
        return lambda rhs: BlockVector(
            zip(self.columns, cycle([rhs[row] for row in self.rows]), strict=True)
        )

    def _prolongations_in_time(self, operator: Sparse, free: Mask) -> list[SpaceTime]:
        mask, first = by_step(free, self._steps)[0], in_steps(operator, self._steps).blocks[0, 0]
        nodal, algebraic = prolongations_for(first.scaled(mask, mask), self.hierarchy, self._prefix)
        in_space = [*nodal, *algebraic]
        in_space[:1] = [finest.scaled(mask) for finest in in_space[:1]]
        return [SpaceTime.block_diagonal([step] * self._steps) for step in in_space]

    def _cycle(self, blocks: Blocks, free: Mask, prolongations: Sequence[SpaceTime]) -> Cycle:
        if not prolongations:
            return self._factored(blocks, free)
        operator = self._upwinded(blocks[0, 0])
        if operator is not blocks[0, 0]:
            blocks = {**blocks, (0, 0): operator, (1, 1): operator.T}
        prolongation, smoother = prolongations[0], LineSmoother(blocks, free, self._steps)
        coarse = {key: self._coarse(block, prolongation) for key, block in blocks.items()}
        below = self._cycle(coarse, coarse[0, 0].diagonal != 0, prolongations[1:])

        def excess(rhs: Sequence[Array], x: Sequence[Array], room: Sequence[Array]) -> list[Array]:
            """A x - rhs."""
            parts = [np.negative(given, out=part) for given, part in zip(rhs, room, strict=True)]
            for (a, b), block in blocks.items():
                block.add_product(x[b], parts[a])
            return parts

        def cycle(rhs: Sequence[Array]) -> list[Array]:
            x, parts = smoother.first(rhs)
            corrections = below([-(prolongation.T @ part) for part in parts])
            for part, correction in zip(x, corrections, strict=True):
                prolongation.add_product(correction, part)
            smoother.correct(excess(rhs, x, parts), x)
            return x

        def twice(rhs: Sequence[Array]) -> list[Array]:
            x = cycle(rhs)
            errors = cycle(excess(rhs, x, list(map(np.empty_like, x))))
            return list(map(np.subtract, x, errors))

        return twice if prolongation.shape[0] <= _SMALL_SHARE * self._finest else cycle

    def _upwinded(self, operator: Sparse) -> Sparse:
        """The smoother diverges where a wind outweighs diffusion, as it does on coarse meshes."""
        if operator not in self._stabilized:
            whole = in_steps(operator, self._steps)
            changed = whole.map(upwinded)
            self._stabilized[operator] = None if changed.blocks == whole.blocks else changed
        return self._stabilized[operator] or operator

    def _coarse(self, block: Sparse, prolongation: SpaceTime) -> Sparse:
        """PᵀAP. A diagonal with many entries stays one, by the row sums of |P|ᵀA|P|."""
        if block not in self._projected:
            in_space, comm = prolongation.blocks[0, 0], block.comm
            few = _EXACT_SHARE * self._finest
            if isinstance(block, Sum):
                shared, rest = (self._coarse(b, prolongation) for b in (block.shared, block.rest))
                coarse = shared + rest
            elif isinstance(block, SpaceTime):
                shape = (in_space.local_shape[1], in_space.local_shape[1])
                coarse = block.map(lambda own: own.galerkin(in_space), shape)
            elif isinstance(block, Diagonal) and count(comm, block.diagonal) > few:
                sizes = by_step(block.diagonal, self._steps) * in_space.row_norms
                coarse = Diagonal(comm, prolongation.magnitude.T @ sizes.ravel())
            else:
                rows = prolongation.some_rows(block.row_norms + block.T.row_norms > 0)
                coarse = block.galerkin(Sparse.from_rows(comm, rows, prolongation.local_shape[1]))
            self._projected[block] = coarse
        return self._projected[block]

    def _factored(self, blocks: Blocks, free: Mask) -> Callable[[Sequence[Array]], list[Array]]:
        matrix = BlockMatrix(
            {
                (self.rows[a], self.columns[b]): regularized(block, _COARSEST_SHIFT)
                if a == b
                else block
                for (a, b), block in blocks.items()
            }
        )
        fields = list(zip(self.rows, self.columns, strict=True))
        direct = Direct(fields, prefix=self._prefix, configurable=False, dimension=2)
        masks: Mapping[str, Mask] = dict.fromkeys(self.columns, free)
        direct.prepare(ReducedMatrix(blocks[0, 0].comm, matrix, masks, {}))
        return lambda rhs: list(
            direct.solve(BlockVector(zip(self.rows, rhs, strict=True)), 0.0).values()
        )
