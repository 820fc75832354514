"""Armijo's rule, with the state equation solved at each trial."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.parallel import largest, total
from pdeopt.solvers.descent.merit import Merit
from pdeopt.solvers.descent.progress import Progress
from pdeopt.solvers.descent.quadratic import Quadratic, exact_and_gauss_newton
from pdeopt.solvers.descent.state import has_changed_sign, restored, with_adjoint
from pdeopt.solvers.descent.subproblem import Proposal, Subproblems
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.solvers.model import ControlModel, Model, primal_blocks
from pdeopt.solvers.norm import ratio

_MAX_TRIALS, _ARMIJO = 8, 1e-4
# The relative error of an assembled objective.
_ROUNDING = 1e-12
# A correction is this many times as stiff as its step, so that it does not go on along the valley.
_CORRECTION_WEIGHT = 30


@dataclass(frozen=True)
class Attempt:
    """A quadratic problem, the limits under which it was solved, and its solution."""

    quadratic: Quadratic
    trust: Trust
    proposal: Proposal

    @property
    def curvature(self) -> float:
        """The curvature along the step, in the units of the proximal weight. Collective."""
        step, size = self.proposal.x - self.quadratic.x, self.proposal.size
        return abs(self.quadratic.curvature(step)) / size**2 if 1e-150 < size < 1e150 else 0.0

    def at(self, length: float) -> BlockVector:
        """The point at this fraction of the step."""
        start, end = self.quadratic.x, self.proposal.x
        return end if length == 1 else start + length * (end - start)


@dataclass(frozen=True)
class AcceptedStep:
    """What the line search has found.

    Attributes:
        reached: The model at its end.
        agreement: The fall of the Lagrangian over the predicted one.
    """

    report: Report
    reached: Quadratic
    agreement: float = 1.0


class LineSearch:
    """Decides what becomes of each proposal. All methods are collective."""

    def __init__(
        self, model: Model, subproblems: Subproblems, tolerance: float, start: BlockVector
    ) -> None:
        self._model, self._subproblems, self._tolerance = model, subproblems, tolerance
        self._merit, self.progress = Merit(model), Progress()
        self._merit.remember(model, start)
        # A correction costs as much as a step, so each one that fails doubles the pause.
        self._pause, self._until_correction = 1, 0

    def along(self, attempt: Attempt) -> AcceptedStep | None:
        """The longest step towards the proposal that is good enough, if there is one."""
        if not attempt.proposal.is_feasible:
            return self._towards_feasibility(attempt)
        model, merit, unrelaxed = self._model, self._merit, attempt.quadratic.relaxed(1.0)
        merit.adapt(attempt.proposal.multipliers)
        before = merit(unrelaxed, unrelaxed.x)
        predicted = before - merit(unrelaxed, attempt.proposal.x)
        # An inexact solution's violation blurs the merit. Then the Lagrangian has to judge.
        is_blurred = predicted <= self._tolerance * abs(before)
        if is_blurred:
            predicted = (attempt.curvature / 2 + attempt.trust.weight) * attempt.proposal.size**2
        # A quadratic that is not convex can fall at the end of a step that starts uphill.
        is_downhill = is_blurred or merit(unrelaxed, attempt.at(0.1)) < before
        length = 1.0
        for _ in range(_MAX_TRIALS if is_downhill else 1):
            # A solution of the whole optimality system has its own adjoint, and its own errors.
            is_whole = length == 1 and attempt.trust.is_full and attempt.proposal.report is not None
            trial = self._trial(attempt, length, self._tolerance * is_whole)
            after = np.inf if trial is None else merit(model, trial)
            # Where the data are met exactly, the merit is a rounding error and cannot judge.
            is_negligible = trial and self._distance(attempt, length, trial) <= self._tolerance
            if trial and is_negligible:
                step = self._step(attempt, length, trial, has_adjoint=is_whole)
                return step and self._accepted(step, after, 1.0)
            goal = merit.reference() + (
                self._tolerance * abs(before) if is_blurred else -_ARMIJO * length * predicted
            )
            if trial is not None and length == 1 and goal < after < np.inf and not is_blurred:
                trial, after, is_whole = self._corrected(attempt, trial, goal) or (
                    trial,
                    after,
                    is_whole,
                )
            if trial is not None and after <= max(
                goal, before + 1e-5 * abs(before) * (length == 1)
            ):
                miss = max(self._miss(attempt, length, trial) - _ROUNDING * abs(before), 0.0)
                is_lower = after <= goal and not (is_blurred and miss > length * predicted)
                step = (
                    self._step(attempt, length, trial, has_adjoint=is_whole)
                    if is_lower or length == 1
                    else None
                )
                if step and (is_lower or self.progress.is_breakthrough(step.report)):
                    is_noise = not is_lower or (
                        is_blurred and self.progress.is_breakthrough(step.report)
                    )
                    agreement = 1.0 if is_noise or not miss else 1 - miss / predicted
                    return self._accepted(step, after, agreement)
            slope = 2 * predicted * length  # That of a Newton step, through which a parabola goes.
            shortening = slope / (2 * (slope + after - before)) if goal < after < np.inf else 0.3
            length *= float(np.clip(shortening, 0.1, 0.5))
        return None

    def _towards_feasibility(self, attempt: Attempt) -> AcceptedStep | None:
        """A step that lowers the violation by a thousandth of its length, whatever it costs."""
        merit = Merit(self._model)
        merit.adapt(attempt.proposal.multipliers)
        before = merit.penalty(self._model, attempt.quadratic.x)
        for length in 0.4 ** np.arange(_MAX_TRIALS):
            trial = self._trial(attempt, length)
            is_lower = trial and merit.penalty(self._model, trial) < (1 - 1e-3 * length) * before
            if (
                trial
                and is_lower
                and (step := self._step(attempt, length, trial, has_adjoint=False))
            ):
                return self._accepted(step, merit(self._model, trial), 1.0)
        return None

    def _accepted(self, step: AcceptedStep, merit: float, agreement: float) -> AcceptedStep:
        self._merit.remember(self._model, step.reached.x)
        return AcceptedStep(replace(step.report, merit=merit), step.reached, agreement)

    def _trial(self, attempt: Attempt, length: float, tolerance: float = 0.0) -> BlockVector | None:
        """The point with its state, unless that is nowhere near the linearized one.

        A long step may well lower the objective, and yet end where the control has lost its effect.
        """
        model, start, guess = self._model, attempt.quadratic.x, attempt.at(length)
        trial = restored(model, guess, tolerance)
        for name in model.adjoints if trial else ():
            assert trial is not None
            parts = (trial[name] - guess[name], guess[name] - start[name], start[name])
            miss, change, size = (total(model.comm, np.abs(part)) for part in parts)
            if miss > 0.6 * change + 0.05 * size and change > 0.5 * size:
                return None
        return trial

    def _corrected(
        self, attempt: Attempt, trial: BlockVector, goal: float
    ) -> tuple[BlockVector, float, bool] | None:
        """A second-order correction, back into the curved valley that the step has left."""
        self._until_correction -= 1
        if self._until_correction >= 0:
            return None
        model, iterate = self._model, Iterate(trial, attempt.proposal.multipliers, is_warm=True)
        trust = Trust(_CORRECTION_WEIGHT * (attempt.trust.weight + attempt.curvature))
        _, quadratic = exact_and_gauss_newton(model, Quadratic(model, iterate))
        proposal = self._subproblems.propose(quadratic, iterate, trust, 1e-2)
        corrected = None
        if isinstance(proposal, Proposal) and proposal.is_feasible:
            corrected = restored(model, proposal.x)
        if corrected and (value := self._merit(model, corrected)) <= goal:
            self._pause = 1
            return corrected, value, False
        self._until_correction, self._pause = self._pause, 2 * self._pause
        return None

    def _miss(self, attempt: Attempt, length: float, trial: BlockVector) -> float:
        """By how much the Lagrangian exceeds its prediction."""
        model, quadratic, guess = self._model, attempt.quadratic.relaxed(1.0), attempt.at(length)
        miss = model.objective(trial) - quadratic.objective(guess)
        if isinstance(model, ControlModel):  # Neither state need solve its equation exactly.
            x, residuals = quadratic.x, model.equations(trial, model.adjoints)
            for state, adjoint in model.adjoints.items():
                miss += total(
                    model.comm, x[adjoint] @ (residuals[state] - quadratic.residual(x)[adjoint])
                )
        for true, linear in zip(model.constraints, quadratic.constraints, strict=True):
            if not true.is_box:
                defect = true.value(trial) - linear.value(guess)
                miss += total(model.comm, attempt.proposal.multipliers[true.name] * defect)
        return miss

    def _distance(self, attempt: Attempt, length: float, x: BlockVector) -> float:
        """The relative size of a whole step to the quadratic's minimum, and ∞ for any other."""
        if length < 1 or not attempt.proposal.is_minimum:
            return np.inf
        change, comm = x - attempt.quadratic.x, self._model.comm
        blocks = primal_blocks(self._model)
        return max(ratio(largest(comm, change[n]), largest(comm, x[n])) for n in blocks)

    def _step(
        self, attempt: Attempt, length: float, x: BlockVector, *, has_adjoint: bool
    ) -> AcceptedStep | None:
        """None if the derivatives at x are not finite, or if the state has a pole on the way."""
        model, proposal = self._model, attempt.proposal
        if has_changed_sign(model, attempt.quadratic.jacobian(attempt.quadratic.x), x):
            return None
        iterate = Iterate(x, proposal.multipliers if proposal.is_feasible else {})
        try:
            iterate = iterate if has_adjoint else replace(iterate, x=with_adjoint(model, iterate))
            reached = Quadratic(model, iterate)
            report = self._subproblems.report(reached, proposal)
        except (LinearSolveError, ArithmeticError):
            return None
        if not np.isfinite(report.error):
            return None
        error = report.error if proposal.is_feasible else 1.0
        if attempt.trust.is_full:
            # Where the data are met exactly, the residual has no terms left to be measured against.
            error = min(error, self._distance(attempt, length, x))
        report = replace(report, error=error, step_length=length, phase="descent")
        return AcceptedStep(replace(report, step_active_sets=report.active_sets), reached)
