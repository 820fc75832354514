"""What to do with Newton's step far from the solution."""

import numpy as np
from pdeopt.parallel import total
from pdeopt.solvers.model import ADJOINT
from pdeopt.solvers.newton import Globalization, Move, Newton, Stalled
from pdeopt.solvers.system import Point


class FullSteps:
    """The plain method of the papers."""

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step."""
        return Move(point, newton.step(point))


class Ascent:
    """The modified algorithm of Bergounioux, Ito and Kunisch (1999), section 4.

    The iterates are infeasible, so their objective should rise. If it does not, the step is
    taken again without releasing any bound, which solves a more constrained problem.
    """

    def __init__(self) -> None:
        self._previous: Point | None = None

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step, or the one that keeps the previous active set too."""
        system = newton.system
        target = newton.step(point)
        if self._previous is not None and target.error > newton.tolerance:
            rose = system.model.objective(target.x) > system.model.objective(point.x)
            safer = system.revise(point, self._previous, lambda old, new: np.where(old, old, new))
            if not rose and system.changes(self._previous, safer):
                point, target = safer, newton.step(safer)
        self._previous = point
        return Move(point, target)


class Watchdog:
    """Full steps for as long as they keep setting records.

    No single measure falls steadily on the way to a solution: with a small control cost the
    error may stay level for dozens of steps while the objective rises. A cycle improves none.
    """

    def __init__(self, patience: int = 4) -> None:
        self._patience = patience
        self._idle = 0
        self._previous: Point | None = None
        self._is_wary = False
        self._records = np.full(3, np.inf)

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step, unless too many have been in vain."""
        if self._idle >= self._patience:
            raise Stalled("the active set cycles")
        system = newton.system
        if self._idle > 0 or self._is_wary:
            # Most cycles are points that jump from one bound to the other. Stop them in between.
            assert self._previous is not None
            calmer = system.revise(point, self._previous, lambda old, new: new * (old * new >= 0))
            self._is_wary, point = True, calmer
        self._previous = point
        target = newton.step(point)
        # With a nonlinear model, a rising objective may just as well be divergence.
        ascent = system.model.objective(target.x) if system.model.is_affine else 0.0
        marks = (target.error, system.changes(point, target), -ascent)
        margins = np.abs(marks) * (0.1, 0.0, 1e-12)
        self._idle = 0 if np.any(marks + margins < self._records) else self._idle + 1
        self._records = np.minimum(self._records, marks)
        return Move(point, target)


class Backtracking:
    """Halves the step until the state equation's residual falls. For fixed controls."""

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the longest step that helps."""
        system = newton.system

        def misfit(at: Point) -> float:
            residual = np.abs(at.predictions[ADJOINT].residual) - at.gauges[ADJOINT].noise
            return total(system.comm, np.maximum(residual, 0.0) ** 2)

        target, before = newton.step(point), misfit(point)
        step, is_solved = (
            target.x - point.x,
            np.sqrt(before) <= newton.tolerance * point.gauges[ADJOINT].equations,
        )
        for length in 0.5 ** np.arange(40):
            trial = target if length == 1 else system.at(point.x + length * step)
            if np.isfinite(trial.error) and (
                is_solved or misfit(trial) <= (1 - 1e-4 * length) * before
            ):
                return Move(point, trial, length)
        raise Stalled("the state equation could not be solved")


GLOBALIZATIONS: dict[str, type[Globalization]] = {
    "auto": Watchdog,
    "none": FullSteps,
    "ascent": Ascent,
}
