"""What an equation in time leaves free in every step, such as the pressure's constant."""

from collections.abc import Mapping, Sequence

import numpy as np

from pdeopt.discretization.spaces.numbering import owned_size
from pdeopt.discretization.systems.null_space import NullSpace
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.space_time.matrix import Identity, SpaceTime, by_step, in_steps
from pdeopt.linalg.sparse import Sparse


class StepNullSpace(NullSpace):
    """That of the system for trajectories that stay constant, which is as large as one step.

    A field with a rate is never free, as the first step sees it. All methods are collective.
    """

    def __init__(self, unknowns: TransientUnknowns) -> None:
        super().__init__(unknowns.step, unknowns.adjoints)
        self._lengths, self._steps = unknowns.lengths, unknowns.time.steps
        self._constant = {}
        for name, steps in unknowns.lengths.items():
            size = owned_size(unknowns.functions[name].function_space)
            blocks = dict.fromkeys(((k, 0) for k in range(steps)), Identity(self._comm, size))
            self._constant[name] = SpaceTime(self._comm, blocks, (steps, 1), (size, size))

    def narrow(self, jacobian: BlockMatrix) -> None:
        """Keep what the equation's derivative in this matrix does not feel."""
        # Growth may cancel the rate in the sum over the steps, so the first is examined alone.
        first = {key: in_steps(block, self._steps).blocks for key, block in jacobian.items()}
        super().narrow(BlockMatrix({key: own[0, 0] for key, own in first.items() if (0, 0) in own}))
        super().narrow(self._projected(jacobian))

    def anchor(
        self, jacobian: BlockMatrix, residual: BlockVector, others: Sequence[Mapping[str, Sparse]]
    ) -> None:
        """Make the springs, for every step."""
        load = BlockVector({n: by_step(residual[n], k).mean(0) for n, k in self._lengths.items()})
        others = [{n: _times(b, self._constant[n]) for n, b in own.items()} for own in others]
        super().anchor(self._projected(jacobian), load, others)
        for springs in (self.springs, self.supports):
            for key, spring in springs.items():
                each = [spring.times(1 / self._steps)] * self._steps
                springs[key] = SpaceTime.block_diagonal(each)

    def normalized(self, x: BlockVector) -> BlockVector:
        """x with a mean of zero in what nothing determines, in each step."""
        if not self:
            return x
        names = [
            name for name, steps in self._lengths.items() if name not in self._unknowns.controls
        ]
        steps = []
        for k in range(self._steps):
            own = BlockVector({name: by_step(x[name], self._steps)[k] for name in names})
            steps.append(super().normalized(own))
        return x.replacing({name: np.concatenate([own[name] for own in steps]) for name in names})

    def _projected(self, matrix: BlockMatrix) -> BlockMatrix:
        constant = self._constant
        return BlockMatrix(
            {
                (i, j): _times(_times(constant[i].T, block), constant[j])
                for (i, j), block in matrix.items()
            }
        )


def _times(left: Sparse, right: Sparse) -> Sparse:
    """The product. Dense rows can only be multiplied as the columns of their transpose."""
    return (right.T @ left.T).T if isinstance(left, DenseRows) else left @ right
