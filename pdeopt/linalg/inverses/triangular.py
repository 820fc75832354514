"""Block substitution."""

from collections.abc import Mapping
from math import inf

from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse


class BlockTriangular(Inverse):
    """Solves for one group of blocks after the other.

    That is exact if no group's rows contain a later group, and else a block Gauss-Seidel sweep.

    Attributes:
        groups: For the names of each group's blocks, the inverse of its own rows and columns.
    """

    def __init__(self, groups: Mapping[tuple[str, ...], Inverse]) -> None:
        self.groups, self.parts = groups, list(groups.values())
        self.label = f"substitution: {', then '.join(' with '.join(names) for names in groups)}"
        self.can_transpose = all(part.can_transpose for part in self.parts)

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix."""
        self._matrix = system.matrix
        for names, inverse in self.groups.items():
            inverse.prepare(system.only(names))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Solve each group's equations to this reduction of their residual."""
        solution = BlockVector()
        for names, inverse in self.groups.items():
            load = rhs.only(names) - self._matrix.part(names, solution) @ solution
            solution |= inverse.solve(load, reduction)
        return solution

    def solve_transposed(self, rhs: BlockVector, reduction: float = ROUGH) -> BlockVector:
        """Solve for the groups in the opposite order."""
        solution = BlockVector()
        for names, inverse in reversed(list(self.groups.items())):
            load = rhs.only(names)
            for (row, column), block in self._matrix.part(solution, names).items():
                load[column] = load[column] - block.transposed_times(solution[row])
            solution |= inverse.solve_transposed(load, reduction)
        return solution
