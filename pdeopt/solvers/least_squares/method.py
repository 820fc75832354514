"""The inexact semismooth Levenberg-Marquardt method of Kanzow and Petra (2004).

Gauss-Newton steps minimize the smooth merit function Ψ = ½‖Φ‖², with the paper's parameters.
"""

from collections import deque

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.least_squares import least_squares_step
from pdeopt.parallel import largest, total
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.least_squares.reformulation import Reformulation
from pdeopt.solvers.system.newton import Globalization, Newton, NewtonStep
from pdeopt.solvers.system.system import Evaluation, System

_BACKTRACK, _ARMIJO, _MONOTONE_STEPS, _MEMORY = 0.9, 1e-4, 5, 10
_DESCENT, _DESCENT_POWER = 1e-10, 2.1
_FIRST_DAMPING = 1e-4
_PATIENCE = 30
_STATIONARY = "the merit function is stationary at a point that is no solution"


class LeastSquares(Globalization):
    """Takes its own steps in place of Newton's. The prefix is that of the PETSc options."""

    phase, needs_unique_multipliers = "least-squares", False

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._merits: deque[float] = deque(maxlen=_MEMORY)
        self._steps = self._idle = 0
        self._is_short = False
        self._record, self._damping = np.inf, 0.0

    def advance(self, newton: Newton, point: Evaluation) -> NewtonStep:
        """One step of Algorithm 2.1."""
        system, comm = newton.system, newton.system.comm
        if not self._steps:
            self._reformulation = Reformulation(system, point)
        rows, matrix = self._reformulation.linearize(point, self._damping)
        merit = total(comm, rows**2) / 2
        gradient = matrix.multiply_transposed(rows)
        self._watch(merit)

        # (S.2): the inexact Levenberg-Marquardt step, or else steepest descent.
        forcing = min(1e-2 / self._steps, merit, largest(comm, gradient))
        # In (26) this is never below 1e-8, which would end the progress early.
        normal_limit = min(max(forcing, 1e-8), 1e-2 * np.sqrt(total(comm, gradient**2)))

        def is_enough(residual: float, normal_residual: float) -> bool:
            return residual <= forcing * np.sqrt(2 * merit) or normal_residual <= normal_limit

        step, iterations = least_squares_step(matrix, rows, is_enough, self._prefix)
        slope = total(comm, gradient * step)
        if not slope <= -_DESCENT * largest(comm, step) ** _DESCENT_POWER:
            step, slope = -gradient, -total(comm, gradient**2)

        # (S.3): the line search.
        change = point.x.like(matrix.columns * step)
        # The nonmonotone rule admits cycles, so it rests while there is no progress.
        is_monotone = self._steps <= _MONOTONE_STEPS or self._idle >= _MEMORY
        reference = merit if is_monotone else max(self._merits)
        for length in _BACKTRACK ** np.arange(300):
            x = point.x + length * change
            if self._reformulation.merit(x) <= reference + _ARMIJO * length * slope:
                target = _settled(system, system.at(x), newton.tolerance)
                if np.isfinite(target.error):
                    self._adapt(length)
                    return NewtonStep(point.active_sets, target, length, iterations)
        raise Stalled(_STATIONARY)

    def _adapt(self, length: float) -> None:
        """√ν is zero, as in the paper, unless the line search finds the steps far too long."""
        was_short, self._is_short = self._is_short, length < 0.2
        if was_short and self._is_short:
            self._damping = max(5 * self._damping, _FIRST_DAMPING)
        elif length == 1:
            self._damping /= 10

    def _watch(self, merit: float) -> None:
        self._steps += 1
        self._merits.append(merit)
        self._idle, self._record = (
            (0, merit) if merit < 0.99 * self._record else (self._idle + 1, self._record)
        )
        if self._idle > _PATIENCE:
            raise Stalled(_STATIONARY)


def _settled(system: System, point: Evaluation, tolerance: float) -> Evaluation:
    """The point, moved exactly onto its active bounds if it already meets the tolerance."""
    if point.error > tolerance:
        return point
    return system.at(BlockVector({name: p.x for name, p in point.linearized.items()}))
