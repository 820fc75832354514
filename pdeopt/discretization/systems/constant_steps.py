"""A problem's matrices on the trajectories that stay constant, which are as large as one step."""

from collections.abc import Mapping

from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import Identity, SpaceTime, by_step, in_steps
from pdeopt.linalg.sparse import Sparse


class ConstantSteps:
    """With a single step, it changes nothing. All methods are collective."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._lengths, self._steps, self._copies = unknowns.lengths, unknowns.axis.steps, {}
        for name, steps in unknowns.lengths.items() if self._steps > 1 else ():
            comm, size = unknowns.domain.mesh.comm, len(unknowns.step.fixed[name])
            blocks = dict.fromkeys(((k, 0) for k in range(steps)), Identity(comm, size))
            self._copies[name] = SpaceTime(comm, blocks, (steps, 1), (size, size))

    def first_and_summed(self, matrix: BlockMatrix) -> list[BlockMatrix]:
        """The first step's blocks, and the sum over the steps, where growth may cancel a rate."""
        if not self._copies:
            return [matrix]
        blocks = {key: in_steps(block, self._steps).blocks for key, block in matrix.items()}
        first = BlockMatrix({key: own[0, 0] for key, own in blocks.items() if (0, 0) in own})
        return [first, self.summed(matrix)]

    def summed(self, matrix: BlockMatrix) -> BlockMatrix:
        """The sum over the steps of rows and of columns."""
        if not (copies := self._copies):
            return matrix
        return BlockMatrix({(i, j): copies[i].T @ b @ copies[j] for (i, j), b in matrix.items()})

    def summed_columns(self, rows: Mapping[str, Sparse]) -> Mapping[str, Sparse]:
        """The sum over the steps of a constraint's columns."""
        return {name: b @ self._copies[name] for name, b in rows.items()} if self._copies else rows

    def mean(self, vector: BlockVector) -> BlockVector:
        """The mean over the steps."""
        return BlockVector(
            {n: by_step(vector[n], k).mean(axis=0) for n, k in self._lengths.items()}
        )

    def shared_out(self, summed: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        """Each step's equal share of a sum, and the matrix with that in all steps."""
        share = BlockMatrix({key: block.times(1 / self._steps) for key, block in summed.items()})
        whole = {key: SpaceTime.block_diagonal([own] * self._steps) for key, own in share.items()}
        return share, BlockMatrix(whole) if self._copies else share
