"""What to do with Newton's step far from the solution."""

from collections.abc import Mapping

import numpy as np

from pdeopt.parallel import total
from pdeopt.solvers.conditions import Sides
from pdeopt.solvers.least_squares import LeastSquares
from pdeopt.solvers.model import ADJOINT
from pdeopt.solvers.newton import Globalization, Move, Newton, Stalled
from pdeopt.solvers.penalty import PenaltyTerm
from pdeopt.solvers.prediction import with_controls_projected
from pdeopt.solvers.system import Point, System


class FullSteps:
    """The plain method of the papers."""

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step."""
        return _defined_move(newton, point)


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
            safer = system.revise(
                point, self._previous.block_sides, lambda old, new: np.where(old, old, new)
            )
            if not rose and system.changes(self._previous, safer):
                point, target = safer, newton.step(safer)
        self._previous = point
        return Move(point.sides, target)


class Watchdog:
    """Full steps for as long as they keep setting records.

    No single measure falls steadily on the way to a solution: with a small control cost the
    error may stay level for dozens of steps while the objective rises. A cycle improves none.
    Only a step that raises the error by running into a penalty is shortened.
    """

    def __init__(self, patience: int = 4) -> None:
        self._patience = patience
        self._idle = 0
        self._previous: Mapping[str, Sides] = {}
        self._is_wary = False
        self._records = np.full(3, np.finfo(float).max / 2)

    def advance(self, newton: Newton, point: Point) -> Move:
        """Take the step, unless too many have been in vain."""
        if self._idle >= self._patience:
            raise Stalled("the active set cycles")
        system = newton.system
        point = with_controls_projected(system, point)
        if self._idle > 0 or self._is_wary:
            # Most cycles are points that jump from one bound to the other. Stop them in between.
            calmer = system.revise(point, self._previous, lambda old, new: new * (old * new >= 0))
            self._is_wary, point = True, calmer
        self._previous = point.block_sides
        move = _defined_move(newton, point)
        target, length = move.target, move.length
        is_penalized = any(isinstance(term, PenaltyTerm) for term in system.terms)
        if is_penalized and system.model.is_affine and target.error > point.error:
            length = _best_length(system, point, target)
        if length < move.length:
            target = system.at(point.x + length * (target.x - point.x))
        # With a nonlinear model or a shortened step, a rising objective may as well be divergence.
        is_telling = system.model.is_affine and system.model.is_variational and length == 1
        ascent = system.model.objective(target.x) if is_telling else -self._records[2]
        marks = (target.error, system.changes(point, target), -ascent)
        margins = np.abs(marks) * (0.1, 0.1, 1e-12)
        self._idle = 0 if np.any(marks + margins < self._records) else self._idle + 1
        self._records = np.minimum(self._records, marks)
        return Move(point.sides, target, length)


def _defined_move(newton: Newton, point: Point) -> Move:
    """Newton's step, halved until the residual is a number."""
    target, length = newton.step(point), 1.0
    if np.isfinite(target.error):
        return Move(point.sides, target)
    step = target.x - point.x
    while not np.isfinite(target.error) and length > 1e-12:
        length /= 2
        target = newton.system.at(point.x + length * step)
    return Move(point.sides, target, length)


def _best_length(system: System, point: Point, target: Point) -> float:
    """The minimum of the Lagrangian along a step that runs into penalties it did not see.

    Its slope is that of the quadratic model, which vanishes at the step's end, plus what the
    residual has beyond that model.
    """
    step = target.x - point.x
    primal = step.only(name for name in system.model.fixed if name != ADJOINT)
    jacobian = system.jacobian(point.x)
    curvature, predicted = (primal.dot(jacobian @ d, system.comm) for d in (primal, step))
    initial = primal.dot(point.residual, system.comm)

    def slope(length: float) -> float:
        actual = primal.dot(system.residual(point.x + length * step), system.comm)
        return actual - initial - length * predicted - (1 - length) * curvature

    if not 0 < 0.5 * curvature < slope(1.0):
        return 1.0
    from scipy.optimize import brentq  # It takes long to import.

    return float(brentq(slope, 0.0, 1.0, rtol=1e-2))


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
                return Move(point.sides, trial, length)
        raise Stalled("the state equation could not be solved")


GLOBALIZATIONS: dict[str, type[Globalization]] = {
    "auto": Watchdog,
    "none": FullSteps,
    "ascent": Ascent,
    "least-squares": LeastSquares,
}
