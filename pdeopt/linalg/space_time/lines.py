"""The optimality system of each node alone, over all time steps.

With the couplings to other nodes dropped, state and adjoint solve

    a[k] y[k] + c[k] y[k-1] + d[k] p[k] = f[k],    a[k] p[k] + c[k+1] p[k+1] + h[k] y[k] = g[k].

That is a control problem for one number, which Riccati's recursion solves in two sweeps.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pdeopt.linalg.space_time.matrix import by_step, in_steps
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Mask


class TimeLines:
    """The factors of all nodes' systems. Making them is collective.

    Args:
        blocks: By field, with the state's operator at (0, 0) and its transpose at (1, 1).
    """

    def __init__(self, blocks: Mapping[tuple[int, int], Sparse], free: Mask, steps: int) -> None:
        a, c = _bands(blocks[0, 0], steps)
        d, h = (
            by_step(_dominant_diagonal(blocks[key]), steps) if key in blocks else np.zeros_like(a)
            for key in ((0, 1), (1, 0))
        )
        self._steps, self._c, masks = steps, c, by_step(free, steps)
        later: Array | float = 0.0  # What the steps after this one add to h.
        for k in reversed(range(steps)):
            h[k] += later
            determinant = a[k] ** 2 - d[k] * h[k]
            inverse = masks[k] / np.where(determinant != 0, determinant, np.inf)
            for entries in (a, d, h):
                entries[k] *= inverse
            later = c[k] ** 2 * h[k]
        self._a, self._d, self._h = a, d, h

    def add_solution(self, rhs: Sequence[Array], factor: float, x: Sequence[Array]) -> None:
        """x += factor × the solution for the right side, which is overwritten."""
        a, c, d, h = self._a, self._c, self._d, self._h
        f, g, y, p = (by_step(part, self._steps) for part in (*rhs, *x))
        for k in range(self._steps - 1, 0, -1):
            g[k - 1] -= c[k] * (a[k] * g[k] - h[k] * f[k])
        before: Array | float = 0.0
        for k in range(self._steps):
            load, misfit = factor * f[k] - c[k] * before, factor * g[k]
            before = a[k] * load - d[k] * misfit
            y[k] += before
            p[k] += a[k] * misfit - h[k] * load


def _bands(operator: Sparse, steps: int) -> tuple[Array, Array]:
    """a and c, enlarged where the operator's eigenvalues over them might exceed two."""
    blocks = in_steps(operator, steps)
    a = blocks.band(0)
    norms = blocks.band_norms(0)
    factors = np.maximum(norms / np.where(a != 0, 2 * np.abs(a), np.inf), 1.0)
    return factors * a, factors * blocks.band(1)


def _dominant_diagonal(block: Sparse) -> Array:
    return np.copysign(np.maximum(np.abs(block.diagonal), block.row_norms / 2), block.diagonal)
