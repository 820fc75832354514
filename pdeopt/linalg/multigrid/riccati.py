"""The optimality system of each node alone, over all time steps.

With the couplings to other nodes dropped, state and adjoint solve

    a[k] y[k] + c[k] y[k-1] + d[k] p[k] = f[k],    a[k] p[k] + c[k+1] p[k+1] + h[k] y[k] = g[k].

That is a control problem for one number, which Riccati's recursion solves in two sweeps.
"""

from collections.abc import Sequence

import numpy as np

from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.parallel import Array, Mask


class TimeLines:
    """The factors of all nodes' systems.

    Args:
        a, c: For each step, the values at the nodes. c is empty if the steps are not coupled.
        d, h, free: With a row for each step. The factors take the place of d and h.
    """

    def __init__(
        self, a: Sequence[Array], c: Sequence[Array], d: Array, h: Array, free: Mask
    ) -> None:
        self._a, self._c, self._d, self._h = np.empty_like(d), c, d, h
        for k in reversed(range(len(a))):
            if c and k + 1 < len(a):
                h[k] += c[k + 1] ** 2 * h[k + 1]
            determinant = a[k] ** 2 - d[k] * h[k]
            inverse = free[k] / np.where(determinant != 0, determinant, np.inf)
            self._a[k] = a[k] * inverse
            d[k] *= inverse
            h[k] *= inverse

    def solve(self, rhs: Sequence[Array], factor: float, x: Sequence[Array]) -> None:
        """x = factor × the solution, for (f, g) and (y, p). Step by step, to stay in the cache."""
        a, c, d, h, steps = self._a, self._c, self._d, self._h, len(self._a)
        f, g, y, p = (by_step(part, steps) for part in (*rhs, *x))
        if c:  # What the later steps add to g is kept in p.
            p[-1] = g[-1]
            for k in range(steps - 1, 0, -1):
                p[k - 1] = g[k - 1] - c[k] * (a[k] * p[k] - h[k] * f[k])
            g = p
        load, misfit, term = np.empty((3, a.shape[1]))
        for k in range(steps):
            np.multiply(factor, f[k], out=load)
            np.multiply(factor, g[k], out=misfit)
            if c and k:
                load -= np.multiply(c[k], y[k - 1], out=term)
            np.subtract(np.multiply(a[k], load, out=term), np.multiply(d[k], misfit, y[k]), y[k])
            np.subtract(np.multiply(a[k], misfit, out=term), np.multiply(h[k], load, p[k]), p[k])
