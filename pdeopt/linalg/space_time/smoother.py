"""Two Chebyshev steps of the Jacobi method whose blocks are the nodes' lines in time.

The matrix is split as L + N, where L belongs to the `TimeLines`. Two steps of the lengths ω₁ and ω₂
on the residual r then give β L⁻¹ (r - γ N L⁻¹ r), with β = ω₁ + ω₂ - ω₁ω₂ and γ = ω₁ω₂/β. On fine
meshes, diffusion outweighs every other term for the rough functions, which are all that a smoother
has to treat. It leaves those terms out.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from pdeopt.linalg.chebyshev import step_lengths
from pdeopt.linalg.space_time.lines import TimeLines
from pdeopt.linalg.space_time.matrix import SpaceTime, by_step, in_steps
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest

# A Laplacian over its diagonal has these eigenvalues on the functions that a coarser mesh lacks.
_FIRST, _SECOND = step_lengths(0.45, 2.05, 2)
_BETA = _FIRST + _SECOND - _FIRST * _SECOND
_GAMMA = _FIRST * _SECOND / _BETA
# A term of this size beside the operator's diagonal is left out.
_WEAK = 0.03


class LineSmoother:
    """For state and adjoint. All methods are collective.

    Args:
        blocks: By field, with the state's operator at (0, 0) and its transpose at (1, 1).
    """

    def __init__(self, blocks: Mapping[tuple[int, int], Sparse], free: Mask, steps: int) -> None:
        a, c, rest = _split(in_steps(blocks[0, 0], steps))
        self._rest: dict[tuple[int, int], Sparse] = {(0, 0): rest, (1, 1): rest.T}
        inverse = by_step(free, steps) / np.where(np.equal(a, 0), np.inf, np.abs(a))
        diagonals, whole, off_diagonal = {}, {}, {}
        for key in ((0, 1), (1, 0)):
            block = blocks.get(key) or Diagonal(rest.comm, np.zeros(len(free)))
            norms, diagonal = block.row_norms, block.diagonal
            magnitudes = np.abs(diagonal)
            whole[key] = largest(rest.comm, norms * inverse.ravel())
            off_diagonal[key] = largest(rest.comm, (norms - magnitudes) * inverse.ravel())
            diagonals[key] = np.copysign(np.maximum(magnitudes, norms / 2), diagonal)
        # State and adjoint have units of their own, so only the product of d and h has a size.
        for (i, j), diagonal in diagonals.items():
            if off_diagonal[i, j] * whole[j, i] > _WEAK**2:
                self._rest[i, j] = blocks[i, j] + Diagonal(rest.comm, -diagonal)
        self._lines = TimeLines(a, c, *(by_step(v, steps) for v in (*diagonals.values(), free)))

    def first(self, rhs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The smoothed x from zero, and A x - rhs without the weak terms."""
        excess = [part.copy() for part in rhs]
        x = self._smoothed(excess)
        for part, given in zip(excess, rhs, strict=True):
            part *= _BETA
            part -= given
        self._add_rest(x, excess)
        return x, excess

    def correct(self, excess: Sequence[Array], x: Sequence[Array]) -> None:
        """Smooth x, given A x - rhs, which is overwritten."""
        for part, change in zip(x, self._smoothed(excess), strict=True):
            part -= change

    def _smoothed(self, residual: Sequence[Array]) -> list[Array]:
        """The change x. The residual is overwritten with L x / β."""
        x: list[Array] = [np.empty(len(part)) for part in residual]
        self._lines.solve(residual, -_GAMMA, x)
        self._add_rest(x, residual)
        self._lines.solve(residual, _BETA, x)
        return x

    def _add_rest(self, x: Sequence[Array], result: Sequence[Array]) -> None:
        for (i, j), block in self._rest.items():
            block.add_product(x[j], result[i])


def upwinded(block: Sparse) -> Sparse:
    """With just enough diffusion that no entry's skew part exceeds its symmetric one. Collective.

    This is the discrete upwinding of Kuzmin and Turek, J. Comput. Phys. 175 (2002).
    """
    if block.T is block:
        return block
    rows, mirrored = block.rows(), block.T.rows()
    excess = ((abs(rows - mirrored) - abs(rows + mirrored)) / 2).maximum(0)
    if not count(block.comm, excess.data):
        return block
    couplings = Sparse.from_rows(block.comm, -excess, block.local_shape[1])
    return block + couplings + Diagonal(block.comm, couplings.row_norms)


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
