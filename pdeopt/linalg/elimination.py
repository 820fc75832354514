"""The preconditioner of the Newton systems: block elimination around a multigrid cycle."""

from collections.abc import Sequence
from functools import reduce

from pdeopt.linalg.blocks import BlockMatrix, Masks
from pdeopt.linalg.bordering import bordered
from pdeopt.linalg.condensation import Condensation, Preconditioner
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import ReducedMatrix


class Elimination:
    """Eliminates the blocks that `multigrid` does not treat, and cycles on the rest.

    Args:
        dense: The blocks of few unknowns that couple to many.
        border: The blocks of a few dense rows, which must stay out of all matrix products.
        thorough: Whether to spend much more on each iteration, for a system that resists.
    """

    def __init__(
        self, multigrid: Multigrid, dense: Sequence[str], border: Sequence[str], *, thorough: bool
    ) -> None:
        self._multigrid, self._dense, self._border = multigrid, dense, border
        self._thorough = thorough
        self._condensations: dict[str, Condensation] = {}

    def __call__(self, reduced: ReducedMatrix) -> Preconditioner:
        """The preconditioner for a new matrix. Collective."""
        border = [name for name in self._border if name in reduced.free]
        inner = self._without_border(
            reduce(BlockMatrix.without, border, reduced.matrix),
            {name: free for name, free in reduced.free.items() if name not in border},
        )
        return bordered(reduced.matrix, reduced.free, border, inner) if border else inner

    def _without_border(self, matrix: BlockMatrix, free: Masks) -> Preconditioner:
        kept = {name: free[name] for name in (*self._multigrid.columns, *self._dense)}
        local, known = [name for name in free if name not in kept], self._condensations
        # A later pivot that is itself a lumped complement must meet lumped substitutions.
        iterate = all((name, name) in matrix for name in local)
        settings = {"iterate": iterate, "lump": iterate and not self._thorough}
        for name in local:
            if not (name in known and known[name].serves(matrix, free[name], **settings)):
                known[name] = Condensation(matrix, name, free[name], **settings)
            matrix = known[name].remainder(matrix)
        self._multigrid.update(matrix, free, patches=self._thorough)
        precondition: Preconditioner = self._multigrid
        if self._dense:
            precondition = bordered(matrix, kept, self._dense, precondition)
        for name in reversed(local):
            precondition = known[name].around(precondition)
        return precondition
