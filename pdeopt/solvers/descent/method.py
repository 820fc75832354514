"""A descent method for problems that are nonlinear or not convex.

It is sequential quadratic programming on iterates that solve the state equation. A proximal term
takes the place of a trust region, as in the Levenberg-Marquardt method, and a line search lowers
the objective plus an exact penalty. Near a strict minimum both drop out, which leaves Newton's
method.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.parallel import largest, total
from pdeopt.solvers.descent.curvature import looks_convex
from pdeopt.solvers.descent.progress import Progress
from pdeopt.solvers.descent.quadratic import Quadratic, with_affine_constraints
from pdeopt.solvers.descent.start import feasible_start
from pdeopt.solvers.descent.state import StateNotFound, with_adjoint, with_state
from pdeopt.solvers.descent.subproblem import Proposal, Subproblems
from pdeopt.solvers.failures import Infeasible, Stalled
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import ControlModel, Model, primal_blocks
from pdeopt.solvers.norm import ratio
from pdeopt.solvers.system.starts import clipped

# The proximal weight, as a multiple of the reduced Hessian's largest eigenvalue.
_FIRST_WEIGHT, _GREATEST_WEIGHT = 1e-3, 1e12
_MAX_TRIALS, _ARMIJO = 8, 1e-4
# The relative error of a merit value.
_NOISE = 1e-11


@dataclass(frozen=True)
class _Step:
    """An accepted step.

    Attributes:
        reached: The model at its end.
        agreement: The merit's fall over the predicted one.
    """

    report: Report
    reached: Quadratic
    agreement: float


class Descent:
    """Finds a local minimum that is no worse than its start. All methods are collective."""

    def __init__(self, model: Model, subproblems: Subproblems, tolerance: float) -> None:
        self._model, self._subproblems, self._tolerance = model, subproblems, tolerance
        self._general = [c for c in model.constraints if not c.is_box]
        self._penalties = np.zeros(len(self._general))
        self._progress = Progress()

    def steps(self, start: Iterate) -> Reports:
        """The descent to a stationary point."""
        model, self._progress = self._model, Progress()
        iterate = replace(start, x=self._with_adjoint(feasible_start(model, start.x), start))
        exact = Quadratic(model, iterate)
        weight, error = (0.0, 0.0) if start.is_warm else (_FIRST_WEIGHT, 1.0)
        is_exact = start.is_warm
        while weight < _GREATEST_WEIGHT:
            quadratic = exact if is_exact else self._gauss_newton(exact)
            proposal = self._subproblems.propose(quadratic, iterate, weight, error)
            step = proposal and self._search(quadratic, proposal, weight)
            if step is None:
                if proposal and not proposal.is_feasible:
                    yield self._compromise(exact, proposal)
                    raise Infeasible
                # The likely causes are negative curvature, a rough solve, and too long a step.
                is_exact, error = False, 0.0 if proposal else error
                weight = max(
                    10 * weight,
                    10 * self._curvature(quadratic, proposal, weight),
                    1e-8 if proposal else _FIRST_WEIGHT,
                )
                continue
            assert proposal is not None
            report = step.report
            yield report
            if report.error <= self._tolerance:
                return
            self._progress.note(report, weight)
            weight = self._next_weight(quadratic, proposal, step, weight)
            is_exact = self._is_exact_better(exact, proposal, step)
            multipliers = report.iterate.multipliers if proposal.is_feasible else {}
            iterate = Iterate(
                report.iterate.x,
                multipliers,
                is_warm=proposal.is_feasible and report.error < 0.1,
                path_point=report.path_point,
            )
            exact, error = step.reached, report.error
        raise Stalled("no step lowers the objective")

    def to_a_minimum(self, steps: Reports, start: Iterate, *, may_descend: bool) -> Reports:
        """Steps to a stationary point, and a descent from it for as long as it is a saddle."""
        while True:
            for report in steps:
                yield report
            x = report.iterate.x
            if looks_convex(with_affine_constraints(self._model, report.iterate), x):
                return
            # A coarser mesh has shown the curvature of the smooth directions.
            direction = self._subproblems.negative_curvature(
                report, is_likely=not start.is_prolonged
            )
            lower = direction and self._escape(report, direction)
            if lower is None:
                return
            yield replace(report, error=1.0, step_active_sets=None)
            if not may_descend:
                raise Stalled("the iteration ended at a saddle point")
            steps = self.steps(Iterate(lower))

    def _search(self, quadratic: Quadratic, proposal: Proposal, weight: float) -> _Step | None:
        """Armijo's rule on the objective plus Σ ρ max|violation|, with ρ ≥ 2 ‖λ‖₁."""
        model, x = self._model, quadratic.x
        needed = np.array(
            [
                2 * total(model.comm, c.magnitudes(proposal.multipliers[c.name]))
                for c in self._general
            ]
        )
        penalties = np.maximum(needed, (needed + self._penalties) / 2)
        if proposal.is_feasible:
            self._penalties = penalties
        merit = self._merit(model, x, penalties)
        predicted = merit - self._merit(quadratic, proposal.x, penalties)
        noise = _NOISE * abs(merit)
        if not proposal.is_feasible:
            predicted = 10 * merit  # Demands a fall of the violation by a thousandth of the step.
        length = 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._restored(proposal.x if length == 1 else x + length * (proposal.x - x))
            reached = np.inf if trial is None else self._merit(model, trial, penalties)
            fall = merit - reached
            is_lower = predicted > 0 and fall >= _ARMIJO * length * predicted
            # Curved constraints and rounding can make the merit reject a good Newton step.
            is_close = (
                length == 1
                and proposal.is_feasible
                and fall > -max(1e-3 * abs(merit), 10 * predicted)
            )
            if trial is not None and (is_lower or is_close):
                step = self._step(quadratic, trial, proposal, is_newton=length == 1 and not weight)
                if step and (
                    is_lower or self._progress.is_breakthrough(step.report, abs(fall) <= noise)
                ):
                    agreement = fall / predicted if is_lower and predicted > noise else 1.0
                    report = replace(step.report, merit=reached, step_length=length)
                    return replace(step, report=report, agreement=agreement)
            if predicted <= noise:
                break
            # The minimum of the parabola with the slope of a Newton step.
            slope = 2 * predicted * length
            length *= np.clip(slope / (2 * (slope - fall)), 0.1, 0.5) if np.isfinite(fall) else 0.25
        return None

    def _step(
        self, quadratic: Quadratic, x: BlockVector, proposal: Proposal, *, is_newton: bool
    ) -> _Step | None:
        """None if the derivatives at x are not finite."""
        iterate = Iterate(x, proposal.multipliers if proposal.is_feasible else {})
        try:
            iterate = replace(iterate, x=self._with_adjoint(x, iterate))
            reached = Quadratic(self._model, iterate)
            report = self._subproblems.report(reached, proposal)
        except (LinearSolveError, ArithmeticError):
            return None
        if not np.isfinite(report.error):
            return None
        error = report.error if proposal.is_feasible else 1.0
        if is_newton and proposal.is_minimum:
            # Where the data are met exactly, the residual has no terms left to be measured against.
            comm, change = self._model.comm, x - quadratic.x
            blocks = primal_blocks(self._model)
            error = min(
                error, max(ratio(largest(comm, change[n]), largest(comm, x[n])) for n in blocks)
            )
        report = replace(report, error=error, step_active_sets=report.active_sets, phase="descent")
        return _Step(report, reached, 1.0)

    def _next_weight(
        self, quadratic: Quadratic, proposal: Proposal, step: _Step, weight: float
    ) -> float:
        """The weight with which the last step would have had the length that proved right."""
        curvature, length = self._curvature(quadratic, proposal, weight), step.report.step_length
        if length < 1 or step.agreement < 0.25:
            return weight + curvature * min(1 / length - 1 or 1.0, 10.0)
        if step.agreement < 0.75:
            return weight
        weight *= 0.2 if abs(step.agreement - 1) > 0.05 else 0.02
        return weight if weight > 1e-4 * curvature else 0.0

    def _curvature(self, quadratic: Quadratic, proposal: Proposal | None, weight: float) -> float:
        """Along the step, with the proximal term and in its units."""
        if proposal is None or not 0 < proposal.squared_length < np.inf:
            return weight
        return abs(quadratic.curvature(proposal.x - quadratic.x)) / proposal.squared_length + weight

    def _is_exact_better(self, exact: Quadratic, proposal: Proposal, step: _Step) -> bool:
        """Which Hessian has better predicted the change of the slope along the step.

        Dennis, Gay and Welsch, ACM Trans. Math. Software 7 (1981), choose in much the same way.
        """
        change = step.report.step_length * (proposal.x - exact.x).only(primal_blocks(exact))
        slopes = []
        for at in (exact, step.reached):
            load = self._load(at, Iterate(at.x, proposal.multipliers))
            slopes.append(change.dot(at.residual(at.x) + load, exact.comm))
        found = slopes[1] - slopes[0]
        newton, gauss_newton = (q.curvature(change) for q in (exact, self._gauss_newton(exact)))
        return abs(newton - found) <= abs(gauss_newton - found)

    def _gauss_newton(self, exact: Quadratic) -> Quadratic:
        model = self._model
        if not isinstance(model, ControlModel):
            return exact
        return exact.with_hessian(model.gauss_newton(exact.x) + exact.constraint_curvature)

    def _escape(self, report: Report, direction: BlockVector) -> BlockVector | None:
        """Look for a lower objective along a direction of negative curvature."""
        model, x = self._model, report.iterate.x
        primal = direction.only(primal_blocks(model))
        curvature = abs(Quadratic(model, report.iterate).curvature(primal))
        multipliers = report.iterate.multiplier
        penalties = np.array(
            [total(model.comm, c.magnitudes(multipliers(c))) for c in self._general]
        )
        merit = self._merit(model, x, penalties)
        longest = np.sqrt(np.float64(abs(merit) or 1.0) / curvature)
        for length in longest * (-0.5) ** np.arange(30):
            trial = self._restored(x + length * primal)
            if trial and self._merit(model, trial, penalties) < merit - self._tolerance * abs(
                merit
            ):
                return trial
        return None

    def _compromise(self, exact: Quadratic, proposal: Proposal) -> Report:
        return replace(self._subproblems.report(exact, proposal), error=1.0, step_active_sets=None)

    def _merit(self, model: Model, x: BlockVector, penalties: np.ndarray) -> float:
        violations = [
            largest(model.comm, c.violation(x)) for c in model.constraints if not c.is_box
        ]
        merit = model.objective(x) + float(penalties @ violations)
        return merit if np.isfinite(merit) else np.inf

    def _restored(self, x: BlockVector) -> BlockVector | None:
        """x within its boxes and with its state, if that can be found."""
        model, x = self._model, clipped(self._model.constraints, x)
        try:
            return with_state(model, x, is_near=True) if isinstance(model, ControlModel) else x
        except StateNotFound:
            return None

    def _with_adjoint(self, x: BlockVector, known: Iterate) -> BlockVector:
        model = self._model
        if not isinstance(model, ControlModel):
            return x
        return with_adjoint(model, x, self._load(model, replace(known, x=x)))

    @staticmethod
    def _load(model: Model, iterate: Iterate) -> BlockVector:
        """Gᵀλ of the constraints that are no boxes."""
        general = (c.linearized(iterate.x) for c in model.constraints if not c.is_box)
        return sum((c.transposed_times(iterate.multiplier(c)) for c in general), BlockVector())
