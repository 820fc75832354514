"""A smoother for state and adjoint over all time steps, which solves exactly along each node.

So it needs no limit on the step's length, the control's cost or a barrier: Borzì, J. Comput. Appl.
Math. 157 (2003), and González Andrade and Borzì, Comput. Optim. Appl. 51 (2012).

The matrix is split as L + N, where L belongs to the `TimeLines`. Two Chebyshev steps of the lengths
ω₁ and ω₂ on the residual r give β L⁻¹ (r - γ N L⁻¹ r), with β = ω₁ + ω₂ - ω₁ω₂ and γ = ω₁ω₂/β. On
fine meshes, diffusion outweighs every other term for the rough functions, which are all that a
smoother has to treat. It leaves those terms out.
"""

from functools import cache
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.inverses.mass import step_lengths
from pdeopt.linalg.multigrid.riccati import TimeLines
from pdeopt.linalg.space_time.matrix import SpaceTime, by_step, in_steps
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, count, largest

# A term of this size beside the operator's diagonal is left out.
_WEAK = 0.03


class LineSmoother(Inverse):
    """For the blocks of a state and of its adjoint, in this order."""

    label = "lines in time"

    def __init__(self, steps: int) -> None:
        # A Laplacian over its diagonal has these eigenvalues on what a coarser mesh lacks.
        first, second = step_lengths(0.45, 2.05, 2)
        self._steps, self._beta = steps, first + second - first * second
        self._gamma = first * second / self._beta

    def prepare(self, system: Submatrix) -> None:
        """Split the matrix, and factor the lines."""
        self._names = state, adjoint = list(system.free)
        comm, steps, blocks, free = system.comm, self._steps, system.matrix, system.free[state]
        a, c, rest = _split(in_steps(blocks[state, state], steps))
        self._rest = BlockMatrix({(state, state): rest, (adjoint, adjoint): rest.T})
        inverse = by_step(free, steps) / np.where(np.equal(a, 0), np.inf, np.abs(a))
        diagonals, whole, off_diagonal = {}, {}, {}
        for key in ((state, adjoint), (adjoint, state)):
            block = blocks.get(key) or Diagonal(comm, np.zeros(len(free)))
            norms, diagonal = block.row_norms, block.diagonal
            magnitudes = np.abs(diagonal)
            whole[key] = largest(comm, norms * inverse.ravel())
            off_diagonal[key] = largest(comm, (norms - magnitudes) * inverse.ravel())
            diagonals[key] = np.copysign(np.maximum(magnitudes, norms / 2), diagonal)
        # State and adjoint have units of their own, so only the product of d and h has a size.
        for (i, j), diagonal in diagonals.items():
            if off_diagonal[i, j] * whole[j, i] > _WEAK**2:
                self._rest[i, j] = blocks[i, j] + Diagonal(comm, -diagonal)
        self._lines = TimeLines(a, c, *(by_step(v, steps) for v in (*diagonals.values(), free)))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Two Chebyshev steps from zero."""
        return self._smoothed(1.0 * rhs.only(self._names))

    def solve_with_residual(
        self, matrix: BlockMatrix, rhs: BlockVector
    ) -> tuple[BlockVector, BlockVector]:
        """The residual lacks the weak terms, and needs no product with L."""
        residual = 1.0 * rhs.only(self._names)
        x = self._smoothed(residual)
        for name, part in residual.items():
            part *= self._beta
            part -= rhs[name]
        _add_product(self._rest, x, residual)
        for part in residual.values():
            np.negative(part, out=part)
        return x, residual

    def improve(self, matrix: BlockMatrix, rhs: BlockVector, x: BlockVector) -> BlockVector:
        """In place, since new memory for a trajectory costs as much as the arithmetic."""
        excess = -1.0 * rhs.only(self._names)
        _add_product(matrix, x, excess)
        for name, change in self._smoothed(excess).items():
            x[name] -= change
        return x

    def _smoothed(self, residual: BlockVector) -> BlockVector:
        """The change x. The residual is overwritten with L x / β."""
        x = BlockVector({name: np.empty(len(part)) for name, part in residual.items()})
        self._lines.solve(list(residual.values()), -self._gamma, list(x.values()))
        _add_product(self._rest, x, residual)
        self._lines.solve(list(residual.values()), self._beta, list(x.values()))
        return x


def _add_product(matrix: BlockMatrix, x: BlockVector, result: BlockVector) -> None:
    for (row, column), block in matrix.items():
        block.add_product(x[column], result[row])


def upwinded(operator: Sparse, steps: int) -> Sparse | None:
    """With just enough diffusion that no entry's skew part exceeds its symmetric one. Collective.

    This is the discrete upwinding of Kuzmin and Turek, J. Comput. Phys. 175 (2002). None means
    that the operator needs none.
    """

    def in_space(block: Sparse) -> Sparse:
        if block.T is block:
            return block
        rows, mirrored = block.rows(), block.T.rows()
        excess = ((abs(rows - mirrored) - abs(rows + mirrored)) / 2).maximum(0)
        if not count(block.comm, excess.data):
            return block
        couplings = Sparse.from_rows(block.comm, -excess, block.local_shape[1])
        return block + couplings + Diagonal(block.comm, couplings.row_norms)

    whole = in_steps(operator, steps)
    changed = whole.map(in_space)
    return None if changed.blocks == whole.blocks else changed


def _split(operator: SpaceTime) -> tuple[list[Array], list[Array], SpaceTime]:
    """The lines' a and c, and the rest. Those are enlarged where L⁻¹A might exceed two."""
    comm, blocks, steps = operator.comm, dict(operator.blocks), range(operator.steps[0])

    @cache
    def line_part(block: Sparse, own: Sparse) -> Array:
        diagonal = np.where(own.diagonal != 0, 2 * np.abs(own.diagonal), np.inf)
        return np.maximum(own.row_norms / diagonal, 1.0) * block.diagonal

    @cache
    def rest(block: Sparse, own: Sparse) -> Sparse:
        return block + Diagonal(comm, -line_part(block, own))

    @cache
    def is_weak(block: Sparse, own: Sparse) -> bool:
        return not count(comm, block.row_norms > _WEAK * np.abs(own.diagonal))

    if all(is_weak(block, blocks[i, i]) for (i, j), block in blocks.items() if i != j):
        blocks = {(k, k): blocks[k, k] for k in steps}
    bands: tuple[list[Array], list[Array]] = ([], [])
    zeros = np.zeros(operator.sizes[0])
    for lag in range(1 + (len(blocks) > len(steps))):
        for k in steps:
            pair = (blocks.get((k, k - lag)), operator.blocks[k, k])
            bands[lag].append(line_part(*pair) if pair[0] else zeros)
            if pair[0]:
                blocks[k, k - lag] = rest(*pair)
    return *bands, SpaceTime(comm, blocks, operator.steps, operator.sizes)
