"""A descent method for problems that are nonlinear or not convex.

It is sequential quadratic programming on iterates that solve the state equation. A proximal term
shortens the steps as in the Levenberg-Marquardt method, and a line search lowers the objective
plus an exact penalty. Near a strict minimum both drop out, which leaves Newton's method.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.parallel import largest, total
from pdeopt.solvers.descent.merit import Merit
from pdeopt.solvers.descent.progress import Progress
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.descent.start import feasible_start
from pdeopt.solvers.descent.state import constraint_load, restored, with_adjoint
from pdeopt.solvers.descent.subproblem import Proposal, Subproblems
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.failures import Infeasible
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import ControlModel, Model, primal_blocks
from pdeopt.solvers.norm import ratio

_MAX_TRIALS, _ARMIJO = 8, 1e-4
# The relative error of a merit value.
_NOISE = 1e-11
# Below this error, a quadratic problem's solution is a warm start for the next.
_NEAR = 0.1


def descend(model: Model, start: Iterate, subproblems: Subproblems, tolerance: float) -> Reports:
    """Report each step on the way to a stationary point. Collective."""
    iterate = replace(start, x=feasible_start(model, start.x))
    iterate = replace(iterate, x=with_adjoint(model, iterate))
    search = _LineSearch(model, subproblems, tolerance, iterate.x)
    exact, is_exact = Quadratic(model, iterate), start.is_warm
    trust, error = (Trust(), 0.0) if start.is_warm else (Trust.far_from_the_solution(), 1.0)
    while True:
        quadratic = (exact if is_exact else _gauss_newton(model, exact)).relaxed(trust.share)
        proposal = subproblems.propose(quadratic, iterate, trust, error)
        step = proposal and search.along(exact, quadratic, proposal, trust)
        if proposal is None or step is None:
            if proposal and not proposal.is_feasible:
                yield replace(subproblems.report(exact, proposal), error=1.0, step_active_sets=None)
                raise Infeasible
            # The likely causes are negative curvature, too long a step, and a rough solve.
            search.progress.note_failure()
            trust = trust.after_failure(_curvature(quadratic, proposal))
            is_exact, error = False, 0.0 if proposal else error
            continue
        yield (report := step.report)
        if (error := report.error) <= tolerance:
            return
        search.progress.note(report, trust.weight)
        curvature = _curvature(quadratic, proposal)
        trust = trust.after_step(report.step_length, step.agreement, proposal.size, curvature)
        is_exact = _is_exact_better(model, exact, proposal, step)
        multipliers = report.iterate.multipliers if proposal.is_feasible else {}
        iterate = Iterate(report.iterate.x, multipliers, is_warm=error < _NEAR)
        exact, iterate = step.reached, replace(iterate, path_point=report.path_point)


@dataclass(frozen=True)
class _Step:
    """An accepted step.

    Attributes:
        reached: The model at its end.
        agreement: The fall of the Lagrangian over the predicted one.
    """

    report: Report
    reached: Quadratic
    agreement: float = 1.0


class _LineSearch:
    """Armijo's rule, with the state equation solved at each trial. All methods are collective."""

    def __init__(
        self, model: Model, subproblems: Subproblems, tolerance: float, start: BlockVector
    ) -> None:
        self._model, self._subproblems, self._tolerance = model, subproblems, tolerance
        self._merit, self.progress = Merit(model), Progress()
        self._merit.remember(model, start)

    def along(
        self, exact: Quadratic, quadratic: Quadratic, proposal: Proposal, trust: Trust
    ) -> _Step | None:
        """The longest step towards the proposal that is good enough, if there is one."""
        model, x, length = self._model, exact.x, 1.0
        merit = self._merit if proposal.is_feasible else Merit(model)
        merit.adapt(proposal.multipliers)
        before = merit(exact, x)
        reference, noise = (
            merit.reference() if proposal.is_feasible else before,
            _NOISE * abs(before),
        )
        predicted = before - merit(quadratic.relaxed(1.0), proposal.x)
        if not proposal.is_feasible:
            predicted = 10 * abs(before)  # The violation must fall by a thousandth of the step.
        # A solution of the whole optimality system has its own adjoint, and its own small errors.
        is_whole = proposal.report is not None and proposal.is_feasible and trust.is_full
        for _ in range(_MAX_TRIALS):
            guess = proposal.x if length == 1 else x + length * (proposal.x - x)
            trial = restored(model, guess, self._tolerance if is_whole and length == 1 else 0.0)
            after = np.inf if trial is None else merit(model, trial)
            is_lower = predicted > 0 and after <= reference - _ARMIJO * length * predicted
            is_close = length == 1 and proposal.is_feasible and after - before < 1e-5 * abs(before)
            if trial is not None and (is_lower or is_close):
                step = self._step(
                    x,
                    trial,
                    proposal,
                    has_adjoint=is_whole and length == 1,
                    is_newton=trust.is_full and length == 1,
                )
                if step and (
                    is_lower or self.progress.is_breakthrough(step.report, after - before <= noise)
                ):
                    self._merit.remember(model, trial)
                    report = replace(step.report, merit=after, step_length=length)
                    is_clear = length == 1 and proposal.is_feasible and predicted > noise
                    miss = _miss(step.reached, quadratic, proposal) if is_clear else 0.0
                    return _Step(report, step.reached, 1 - miss / (predicted or 1.0))
            if predicted <= noise:
                break
            slope = 2 * predicted * length  # That of a Newton step, through which a parabola goes.
            shortening = slope / (2 * (slope + after - before)) if np.isfinite(after) else 0.25
            length *= float(np.clip(shortening, 0.1, 0.5))
        return None

    def _step(
        self,
        origin: BlockVector,
        x: BlockVector,
        proposal: Proposal,
        *,
        has_adjoint: bool,
        is_newton: bool,
    ) -> _Step | None:
        """None if the derivatives at x are not finite."""
        model, iterate = (
            self._model,
            Iterate(x, proposal.multipliers if proposal.is_feasible else {}),
        )
        try:
            iterate = iterate if has_adjoint else replace(iterate, x=with_adjoint(model, iterate))
            reached = Quadratic(model, iterate)
            report = self._subproblems.report(reached, proposal)
        except (LinearSolveError, ArithmeticError):
            return None
        if not np.isfinite(report.error):
            return None
        error = report.error if proposal.is_feasible else 1.0
        if is_newton and proposal.is_minimum:
            # Where the data are met exactly, the residual has no terms left to be measured against.
            sizes = [
                [largest(model.comm, v[n]) for v in (x - origin, x)] for n in primal_blocks(model)
            ]
            error = min(error, max(ratio(*pair) for pair in sizes))
        report = replace(report, error=error, step_active_sets=report.active_sets, phase="descent")
        return _Step(report, reached)


def _miss(reached: Quadratic, quadratic: Quadratic, proposal: Proposal) -> float:
    """By how much the Lagrangian at the end of a whole step exceeds its prediction."""
    miss = reached.objective(reached.x) - quadratic.objective(proposal.x)
    for true, linear in zip(reached.constraints, quadratic.relaxed(1.0).constraints, strict=True):
        if not true.is_box:
            defect = true.value(reached.x) - linear.value(proposal.x)
            miss += total(true.comm, proposal.multipliers[true.name] * defect)
    return miss


def _curvature(quadratic: Quadratic, proposal: Proposal | None) -> float:
    """Its magnitude along the step, in the units of the proximal weight."""
    if proposal is None or not 1e-150 < proposal.size < 1e150:
        return 0.0
    return abs(quadratic.curvature(proposal.x - quadratic.x)) / proposal.size**2


def _gauss_newton(model: Model, exact: Quadratic) -> Quadratic:
    if not isinstance(model, ControlModel):
        return exact
    return exact.with_hessian(model.gauss_newton(exact.x) + exact.constraint_curvature)


def _is_exact_better(model: Model, exact: Quadratic, proposal: Proposal, step: _Step) -> bool:
    """Which Hessian has better predicted the change of the slope along the step.

    Dennis, Gay and Welsch, ACM Trans. Math. Software 7 (1981), choose in much the same way.
    """
    change = step.report.step_length * (proposal.x - exact.x).only(primal_blocks(model))
    before, after = (
        change.dot(
            at.residual(at.x) + constraint_load(at, Iterate(at.x, proposal.multipliers)), at.comm
        )
        for at in (exact, step.reached)
    )
    newton, gauss_newton = (q.curvature(change) for q in (exact, _gauss_newton(model, exact)))
    return abs(newton - (after - before)) <= abs(gauss_newton - (after - before))
