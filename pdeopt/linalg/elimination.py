"""The preconditioner of the Newton systems: block elimination around a multigrid cycle."""

from collections.abc import Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, Masks
from pdeopt.linalg.bordering import bordered
from pdeopt.linalg.condensation import Condensation
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.solver import Preconditioner, ReducedMatrix
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Mask, count, largest, mean


class Elimination:
    """Eliminates the blocks that `multigrid` does not treat, and cycles on the rest.

    Args:
        dense: The blocks of few unknowns that couple to many.
        border: The blocks of a few dense rows, which must stay out of all matrix products.

    Attributes:
        patch_share: The fraction of the unknowns that patches would cover, for the latest matrix.
    """

    def __init__(self, multigrid: Multigrid, dense: Sequence[str], border: Sequence[str]) -> None:
        self._multigrid, self._dense, self._border = multigrid, dense, border
        self.patch_share = 1.0
        self._condensations: dict[str, Condensation] = {}

    def __call__(self, reduced: ReducedMatrix, *, patches: bool = False) -> Preconditioner:
        """The preconditioner for a new matrix. Collective.

        Args:
            patches: Whether the smoother solves exactly on patches of the stiff unknowns.
        """
        border = [name for name in self._border if name in reduced.free]
        others = {name: free for name, free in reduced.free.items() if name not in border}
        inner = self._without_border(reduced.matrix.only(others), others, patches)
        return bordered(reduced.matrix, reduced.free, border, inner) if border else inner

    def _without_border(self, matrix: BlockMatrix, free: Masks, patches: bool) -> Preconditioner:
        multigrid = self._multigrid
        kept = {name: free[name] for name in (*multigrid.columns, *self._dense)}
        comm, equation = next(iter(matrix.values())).comm, multigrid.rows[0]
        frozen = [name for name in free if name not in kept and not count(comm, free[name])]
        local = {name: mask for name, mask in free.items() if name not in [*kept, *frozen]}
        matrix = matrix.only([*kept, *local])

        # Lumping changes the control's effect on rough functions only. So it is undone only
        # where that effect is strong, which the lumped system tells.
        may_lump = all(
            (name, name) in matrix and self._averages(matrix.get((name, equation)))
            for name in local
        )
        nowhere = np.zeros_like(free[equation])
        remainder = self._condensed(matrix, local, {equation: nowhere} if may_lump else {})
        actuation, observation = multigrid.coupling(remainder, free)
        if may_lump and count(comm, strong := actuation * observation > 1):
            remainder = self._condensed(matrix, local, {equation: strong})
        # An active state bound needs patches even outside the control's region.
        stiff = largest(comm, actuation) * observation > 1
        if not count(comm, stiff):  # Then the trouble, if any, lies in the operator.
            stiff = ~nowhere
        self.patch_share = mean(comm, stiff.astype(float))

        precondition = multigrid.cycle(remainder, free, stiff if patches else None)
        if self._dense:
            precondition = bordered(remainder, kept, self._dense, precondition)
        for name in reversed(local):
            precondition = self._condensations[name].around(precondition)
        if not frozen:
            return precondition
        return lambda rhs: precondition(rhs.only([*kept, *local])) + 0.0 * rhs.only(frozen)

    def _condensed(
        self, matrix: BlockMatrix, local: Masks, exact_at: dict[str, Mask]
    ) -> BlockMatrix:
        known = self._condensations
        # A later pivot that is itself a lumped complement must meet lumped substitutions.
        iterate = all((name, name) in matrix for name in local)
        for name, free in local.items():
            if not (name in known and known[name].serves(matrix, free, iterate=iterate)):
                known[name] = Condensation(matrix, name, free, iterate=iterate)
            matrix = known[name].remainder(matrix, exact_at)
        return matrix

    def _averages(self, block: Sparse | None) -> bool:
        """Whether each row is like a mean over one component of a field, as in a mass matrix."""
        if block is None:
            return True
        components = self._multigrid.hierarchy.components
        constants = np.tile(np.eye(components), block.local_shape[1] // components)
        sums = np.max([np.abs(block @ constant) for constant in constants], axis=0)
        return not count(block.comm, sums < 0.6 * block.row_norms)
