"""The optimality system with each equation in the row of the unknown that it determines."""

from collections.abc import Mapping
from math import inf

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse


class Reordered(Inverse):
    """Swaps the rows of each state and its adjoint, which puts the operators on the diagonal.

    There they give good pivots and can be smoothed. The symmetric order would need pivots of
    2 × 2, for which MUMPS may take twenty times as long, and lose digits.

    Args:
        adjoints: For each block of the state, that of its adjoint.
    """

    label = "reordered, so that each equation is in the row of its unknown"

    def __init__(self, adjoints: Mapping[str, str], inner: Inverse) -> None:
        self.parts, self._inner = [inner], inner
        self._rows = {**adjoints, **{adjoint: state for state, adjoint in adjoints.items()}}

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix."""
        blocks = system.matrix.items()
        matrix = BlockMatrix({(self._rows.get(i, i), j): block for (i, j), block in blocks})
        scales = self._swapped(system.row_scales)
        self._inner.prepare(Submatrix(system.comm, matrix, system.free, scales))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """The unknowns keep their places."""
        return self._inner.solve(BlockVector(self._swapped(rhs)), reduction, accuracy)

    def _swapped[T](self, by_row: Mapping[str, T]) -> dict[str, T]:
        return {name: by_row[self._rows.get(name, name)] for name in by_row}
