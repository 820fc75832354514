"""Safeguards for the primal-dual active set method far from the solution."""

from collections.abc import Mapping

import numpy as np

from pdeopt.convex.sets import ActiveSet
from pdeopt.solvers.active_set.penalty import PenaltyTerm
from pdeopt.solvers.active_set.projection import with_controls_projected
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.model import primal_blocks
from pdeopt.solvers.system.newton import Globalization, Newton, NewtonStep
from pdeopt.solvers.system.system import Evaluation, System

_STEPS_WITHOUT_PROGRESS = 4
# The relative gains that count as progress: in the error, the set's changes, and the objective.
_LEAST_GAINS = (0.1, 0.1, 1e-12)


class Ascent(Globalization):
    """The modified algorithm of Bergounioux, Ito and Kunisch (1999), section 4.

    The iterates are infeasible, so their objective should rise. If it does not, the step is
    taken again without releasing any bound, which solves a more constrained problem.
    """

    def __init__(self) -> None:
        self._previous: Evaluation | None = None

    def advance(self, newton: Newton, point: Evaluation) -> NewtonStep:
        """Take the step, or the one that keeps the previous active set too."""
        system = newton.system
        target = newton.step(point)
        if self._previous is not None and target.error > newton.tolerance:
            rose = system.model.objective(target.x) > system.model.objective(point.x)
            united = system.with_merged_sets(
                point, self._previous.block_active_sets, lambda old, new: np.where(old, old, new)
            )
            if not rose and system.changes(self._previous, united):
                point, target = united, newton.step(united)
        self._previous = point
        return NewtonStep(point.active_sets, target)


class Watchdog(Globalization):
    """Full steps, until several in a row have made no progress.

    No single measure falls steadily on the way to a solution. So a step makes progress if it gives
    the smallest error so far, or the fewest changes of the active set, or the highest objective:
    the iterates are infeasible, and approach the optimal value from below. A cycle does none of it.
    A rise that is far larger than the one before approaches nothing, and does not count.
    """

    def __init__(self) -> None:
        self._idle_steps, self._has_idled = 0, False
        self._previous: Mapping[str, ActiveSet] = {}
        self._best = np.full(3, np.finfo(float).max / 2)
        self._objective = self._rise = np.nan

    def advance(self, newton: Newton, point: Evaluation) -> NewtonStep:
        """Take the step, shortened if it raises the error by running into a penalty."""
        if self._idle_steps >= _STEPS_WITHOUT_PROGRESS:
            has_sets = bool(newton.system.model.constraints)
            raise Stalled(
                "the active set cycles" if has_sets else "Newton's steps make no progress"
            )
        system, model = newton.system, newton.system.model
        point = with_controls_projected(system, point)
        if self._has_idled:
            point = system.with_merged_sets(point, self._previous, _without_jumps)
        self._previous = point.block_active_sets

        step = super().advance(newton, point)
        target, length = step.target, step.length
        is_penalized = any(isinstance(term, PenaltyTerm) for term in system.terms)
        if is_penalized and model.is_affine and target.error > point.error:
            length = _exact_line_search(system, point, target)
        if length < step.length:
            target = system.at(point.x + length * (target.x - point.x))
        self._note_progress(system, point, target, length)
        return NewtonStep(point.active_sets, target, length)

    def _note_progress(
        self, system: System, point: Evaluation, target: Evaluation, length: float
    ) -> None:
        model = system.model
        # With a nonlinear model or a shortened step, a rising objective may as well be divergence.
        is_lower_bound = model.is_affine and model.is_variational and length == 1
        objective = model.objective(target.x) if is_lower_bound else -self._best[2]
        if is_lower_bound:
            rise, self._objective = objective - self._objective, objective
            is_diverging, self._rise = rise > 2 * self._rise > 0, abs(rise)
            objective = -self._best[2] if is_diverging else objective
        measures = np.array([target.error, system.changes(point, target), -objective])
        has_progressed = np.any(measures + np.abs(measures) * _LEAST_GAINS < self._best)
        self._idle_steps = 0 if has_progressed else self._idle_steps + 1
        self._has_idled |= not has_progressed
        self._best = np.minimum(self._best, measures)


def _without_jumps(old: ActiveSet, new: ActiveSet) -> ActiveSet:
    """Most cycles are points that jump from one bound to the other. They turn inactive instead."""
    return new * (old * new >= 0)


def _exact_line_search(system: System, point: Evaluation, target: Evaluation) -> float:
    """The minimum of the Lagrangian along a step that runs into penalties which it did not see.

    Its slope is that of the quadratic model, which vanishes at the step's end, plus what the
    residual has beyond that model.
    """
    step = target.x - point.x
    primal = step.only(primal_blocks(system.model))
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


GLOBALIZATIONS: dict[str, type[Globalization]] = {
    "auto": Watchdog,
    "none": Globalization,
    "ascent": Ascent,
}
