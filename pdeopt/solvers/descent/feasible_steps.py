"""The steps of the controls that keep their bounds and a few linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pdeopt.parallel import Array, Mask, total
from pdeopt.solvers.failures import Infeasible

_MAX_STEPS, _MAX_WIDENINGS = 20, 40


@dataclass(frozen=True)
class Row:
    """lower ≤ normal · step ≤ upper."""

    normal: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class FeasibleSteps:
    """A box cut by slabs. All methods are collective.

    Attributes:
        metric: The diagonal matrix of the norm in which `project` finds the nearest step.
    """

    comm: MPI.Comm
    lower: Array
    upper: Array
    rows: Sequence[Row]
    metric: Array

    def project(self, step: Array) -> tuple[Array, list[float]]:
        """The nearest feasible step, and the rows' multipliers. Raises `Infeasible`.

        The dual function is concave and piecewise quadratic, so that Newton's method with an exact
        line search ends at its maximum.
        """
        normals = np.reshape([row.normal for row in self.rows], (len(self.rows), len(step)))
        lower, upper = np.reshape([(row.lower, row.upper) for row in self.rows], (-1, 2)).T
        multipliers, nearest = np.zeros(len(self.rows)), np.clip(step, self.lower, self.upper)
        for _ in range(_MAX_STEPS * len(self.rows)):
            values, terms = self._summed([normals @ nearest, np.abs(normals) @ np.abs(step)])
            held = np.where(multipliers > 0, upper, lower)
            bounds = np.where(multipliers == 0, np.clip(values, lower, upper), held)
            if np.all(np.abs(values - bounds) <= 1e-14 * (terms + np.abs(bounds))):
                break
            # The multiplier of an inequality keeps its sign, and stops at zero.
            signs = np.sign(np.where(multipliers == 0, values - bounds, multipliers)) * (
                lower < upper
            )
            is_inside = (self.lower < nearest) & (nearest < self.upper)
            direction = self._newton(normals, is_inside, values - bounds, multipliers, signs)
            lengths = np.where(signs * direction < 0, -multipliers / direction, np.inf)
            shifted = step - multipliers @ normals / self.metric
            length = self._line_search(
                shifted, direction @ normals, float(direction @ bounds), lengths.min()
            )
            before, multipliers = (
                multipliers,
                (multipliers + length * direction) * (lengths > length),
            )
            nearest = np.clip(step - multipliers @ normals / self.metric, self.lower, self.upper)
            if np.allclose(multipliers, before, rtol=1e-12, atol=0.0):
                break
        return nearest, multipliers.tolist()

    def within_orthant(
        self, x: Array, gradient: Array, weights: Array
    ) -> tuple["FeasibleSteps", Array]:
        """The steps from x on which the cost Σ w|x| is linear, and the gradient with that cost.

        An unknown that is zero may leave to the side that its gradient and the rows draw it to:
        Andrew and Gao, Scalable training of L1-regularized log-linear models (2007).
        """
        signs, feasible = np.sign(x), self
        for _ in range(1 + 2 * bool(self.rows)):
            multipliers = feasible.project(-(gradient + signs * weights) / self.metric)[1]
            slope = sum(
                (m * row.normal for m, row in zip(multipliers, self.rows, strict=True)), gradient
            )
            signs = np.where(x == 0, np.copysign(1.0, -slope), signs)
            lower = np.where((weights > 0) & (signs > 0), np.maximum(self.lower, -x), self.lower)
            upper = np.where((weights > 0) & (signs < 0), np.minimum(self.upper, -x), self.upper)
            feasible = replace(self, lower=lower, upper=upper)
        return feasible, gradient + signs * weights

    def _newton(
        self, normals: Array, is_inside: Mask, excess: Array, multipliers: Array, signs: Array
    ) -> Array:
        """The change of the multipliers. Rows may be dependent, or have no unknown left to move."""
        pushes = normals / self.metric
        gram, whole = self._summed([(pushes * own) @ normals.T for own in (is_inside, 1.0)])
        scales = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1.0))
        gram = gram / np.outer(scales, scales) + 1e-10 * np.eye(len(scales))
        is_held = (multipliers != 0) | (excess != 0)
        while True:
            direction = np.zeros(len(excess))
            direction[is_held] = np.linalg.solve(
                gram[is_held][:, is_held], (excess / scales)[is_held]
            )
            if not (is_blocked := (multipliers == 0) & (signs * direction < 0)).any():
                return direction / scales
            is_held &= ~is_blocked

    def _line_search(self, step: Array, normal: Array, bound: float, longest: float) -> float:
        """The length at which the combined row reaches its bound. Its value falls on the way."""
        push = normal / self.metric

        def excess(length: float) -> float:
            nearest = np.clip(step - length * push, self.lower, self.upper)
            return total(self.comm, normal @ nearest) - bound

        if not (first := excess(0.0)) > 0:
            return 0.0
        near, far = 0.0, float(np.divide(first, total(self.comm, normal @ push)))
        for _ in range(_MAX_WIDENINGS):
            if excess(far := min(far, longest)) <= 0:
                from scipy.optimize import brentq  # It takes long to import.

                return float(brentq(excess, near, far, xtol=1e-300, rtol=1e-14, disp=False))
            if far == longest < np.inf:
                return longest
            near, far = far, 8 * far
        raise Infeasible

    def _summed(self, parts: list[Array]) -> Array:
        return np.asarray(self.comm.allreduce(np.array(parts)))
