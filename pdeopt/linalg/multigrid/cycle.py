"""The multigrid cycle, for steady problems and for all time steps at once."""

from dataclasses import dataclass, replace
from math import inf

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.multigrid.coarsening import Coarsening, Prolongations
from pdeopt.linalg.multigrid.prolongations import regularized
from pdeopt.linalg.multigrid.smoothers import Smoothing

# Coarse functions cut off at fixed nodes may be linearly dependent. This keeps them solvable.
_COARSEST_SHIFT = 1e-10


@dataclass(frozen=True)
class _Level:
    """`fields` is the part of the matrix that is smoothed, and `rows` and `columns` the rest."""

    fields: BlockMatrix
    rows: BlockMatrix
    columns: BlockMatrix
    smoother: Inverse
    prolongations: Prolongations
    is_repeated: bool


class Multigrid(Inverse):
    """One V-cycle.

    Args:
        coarsest: For the coarsest level.
        border: Blocks of dense rows. They are smooth functionals, so that the coarsest level alone
            can solve for their unknowns.
        repeated: Levels with at most this share of the unknowns get two cycles.
    """

    name = "multigrid"

    def __init__(
        self,
        coarsening: Coarsening,
        smoothing: Smoothing,
        coarsest: Inverse,
        border: tuple[str, ...] = (),
        repeated: float = 0.0,
    ) -> None:
        self._coarsening, self._smoothing, self._coarsest = coarsening, smoothing, coarsest
        self._border, self._repeated, self.parts = border, repeated, [coarsest]
        self.label = (
            f"V-cycle for {', '.join([*coarsening.fields, *border])}: {smoothing}. Coarsest:"
        )

    def prepare(self, system: Submatrix) -> None:
        """Coarsen a new matrix, and set up the smoothers."""
        self._levels: list[_Level] = []
        fields, smoothing = self._coarsening.fields, self._smoothing
        missing = [name for name in fields if (name, name) not in system.matrix]
        if strangers := [*missing, *(n for n in system.free if n not in (*fields, *self._border))]:
            raise LinearSolveError(f"multigrid has no operator for {strangers[0]}")
        system, levels = self._coarsening.levels(system)
        border, smoother = [name for name in system.free if name not in fields], None
        for depth, prolongations in enumerate(levels):
            system = smoothing.stabilized(system)
            smoother = smoothing.for_level(own := system.only(fields), smoother)
            smoother.prepare(own)
            share = prolongations[fields[0]].shape[0] / levels[0][fields[0]].shape[0]
            parts = (system.matrix.part(border, system.free), system.matrix.part(fields, border))
            self._levels.append(
                _Level(own.matrix, *parts, smoother, prolongations, share <= self._repeated)
            )
            system = self._coarsening.coarse(system, depth, may_lump=smoothing.may_lump(smoother))
        shifted = {(n, n): regularized(system.matrix[n, n], _COARSEST_SHIFT) for n in fields}
        self._coarsest.prepare(replace(system, matrix=BlockMatrix(system.matrix | shifted)))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Apply the cycle to a guess of zero."""
        return self._solve_on(0, rhs)

    def _solve_on(self, depth: int, rhs: BlockVector) -> BlockVector:
        if depth == len(self._levels):
            return self._coarsest.solve(rhs)
        level, x = self._levels[depth], self._cycle(depth, rhs)
        if level.is_repeated:
            x += self._cycle(depth, rhs - (level.fields + level.rows + level.columns) @ x)
        return x

    def _cycle(self, depth: int, rhs: BlockVector) -> BlockVector:
        level = self._levels[depth]
        own, transfers = rhs.only(level.prolongations), level.prolongations.items()
        x, residual = level.smoother.solve_with_residual(level.fields, own)
        coarse = rhs.only(name for name in rhs if name not in own) - level.rows @ x
        coarse |= {
            name: transfer.transposed_times(residual.pop(name)) for name, transfer in transfers
        }
        correction = self._solve_on(depth + 1, coarse)
        for name, transfer in transfers:
            transfer.add_product(correction.pop(name), x[name])
        return (
            level.smoother.improve(level.fields, own - level.columns @ correction, x) + correction
        )
