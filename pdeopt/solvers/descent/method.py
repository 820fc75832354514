"""A descent method for problems that are nonlinear or not convex, where full steps may fail.

It is sequential quadratic programming on iterates that solve the state equation. A proximal term
makes each quadratic problem convex on its solution's face, and a line search lowers the objective
plus an exact penalty. Near a strict minimum both drop out, which leaves Newton's method.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.parallel import largest, total
from pdeopt.solvers.descent.curvature import looks_convex, negative_curvature
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.failures import FAILURES, Infeasible, Stalled
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.system.optimality import constraint_error, typical_change
from pdeopt.solvers.system.starts import clipped, with_state_and_adjoint
from pdeopt.solvers.system.system import System, Term
from pdeopt.solvers.system.terms import GivenMultipliers, exact_term

# The proximal weight, as a multiple of the reduced Hessian's largest eigenvalue.
_FIRST_WEIGHT, _LEAST_WEIGHT, _GREATEST_WEIGHT = 1e-3, 1e-9, 1e12
_STEP_LENGTHS = 0.5 ** np.arange(6)
_MAX_INNER_STEPS = 200


type Method = Callable[[Model, Iterate, LinearSolver, float], Reports]


class Descent:
    """Finds a local minimum that is no worse than its start. All methods are collective.

    Args:
        solve_subproblem: The method for the quadratic problems.
    """

    def __init__(
        self, model: Model, linear: LinearSolver, tolerance: float, solve_subproblem: Method
    ) -> None:
        self._solve_subproblem = solve_subproblem
        self._model, self._linear, self._tolerance = model, linear, tolerance
        self._general = [c for c in model.constraints if not c.is_box]
        self._penalties = np.zeros(len(self._general))

    def to_a_minimum(
        self, newton_steps: Reports, x: BlockVector, *, may_take_over: bool
    ) -> Reports:
        """Newton's steps from x, and a descent if they fail or end at a saddle point."""
        try:
            for report in newton_steps:
                yield report
        except FAILURES:
            if not may_take_over:
                raise
            for report in self._steps(x):
                yield report

        while not looks_convex(self._model, report.iterate.x):
            direction = negative_curvature(report, self._linear)
            lower = direction and self._escape(report.iterate.x, direction)
            if lower is None:
                return
            yield replace(report, error=1.0, step_active_sets=None)
            if not may_take_over:
                raise Stalled("the iteration ended at a saddle point")
            for report in self._steps(lower):
                yield report

    def _steps(self, x: BlockVector) -> Reports:
        """The descent to a stationary point. The proximal weight rises when a step is short."""
        iterate, weight = Iterate(self._restored(x, ())), 0.0
        while weight < _GREATEST_WEIGHT:
            proposal, is_feasible = self._propose(iterate, weight)
            report = proposal and self._search(iterate.x, proposal, is_feasible)
            if report is not None:
                yield report
                if report.error <= self._tolerance:
                    return
                iterate = report.iterate if is_feasible else Iterate(report.iterate.x)
            elif not is_feasible:
                raise Infeasible
            if report is None or report.step_length < 0.3:
                weight = 10 * weight or _FIRST_WEIGHT
            elif report.step_length == 1:
                weight = weight / 10 if weight > _LEAST_WEIGHT else 0.0
        raise Stalled("no step lowers the objective")

    def _escape(self, x: BlockVector, direction: BlockVector) -> BlockVector | None:
        """Look for a lower objective along a direction of negative curvature."""
        model = self._model
        primal = direction.only(primal_blocks(model))
        curvature = abs(primal.dot(model.jacobian(x) @ primal, model.comm))
        objective = model.objective(x)
        longest = np.sqrt((abs(objective) or 1.0) / curvature)
        for length in longest * (-0.5) ** np.arange(30):
            trial = self._try(x + length * primal, ())
            if trial is not None and model.objective(trial) < objective - self._slack(objective):
                return trial
        return None

    def _propose(self, iterate: Iterate, weight: float) -> tuple[Report | None, bool]:
        """The quadratic problem's minimum, or its best compromise if it is not feasible."""
        quadratic = Quadratic(self._model, iterate.x, weight)
        reports = self._solve_subproblem(quadratic, iterate, self._linear, 0.3 * self._tolerance)
        is_suspect = not looks_convex(quadratic, iterate.x)
        try:
            for count, proposal in enumerate(reports):
                # The central path of a problem that is not convex leads nowhere: leave it early.
                is_lost = (
                    is_suspect
                    and proposal.phase == "interior-point"
                    and negative_curvature(proposal, self._linear, 6)
                )
                if is_lost or count > _MAX_INNER_STEPS:
                    return None, True
            is_minimum = not (is_suspect and negative_curvature(proposal, self._linear))
        except Infeasible:
            return proposal, False
        except (Stalled, LinearSolveError):
            return None, True
        return (proposal if is_minimum else None), True

    def _search(self, x: BlockVector, proposal: Report, is_feasible: bool) -> Report | None:
        """Armijo's rule on the objective plus Σ ρ max|violation|, with ρ ≥ 2 ‖λ‖₁."""
        comm, multipliers = self._model.comm, proposal.iterate.multipliers
        needed = np.array(
            [2 * total(comm, c.magnitudes(multipliers[c.name])) for c in self._general]
        )
        penalties = np.maximum(needed, (needed + self._penalties) / 2)
        if is_feasible:
            self._penalties = penalties

        def penalty(at: BlockVector) -> float:
            return float(penalties @ [largest(comm, c.violation(at)) for c in self._general])

        merit = self._model.objective(x) + penalty(x)
        expected = merit - proposal.objective - penalty(proposal.iterate.x)
        if not is_feasible:
            expected = 10 * merit  # Demands a fall of the violation by a thousandth of the step.
        elif expected < -self._slack(merit):
            return None
        terms = [GivenMultipliers(self._general, multipliers)] if is_feasible else []
        for length in _STEP_LENGTHS:
            trial = self._try(x + length * (proposal.iterate.x - x), terms)
            if trial is not None:
                reached = self._model.objective(trial) + penalty(trial)
                if reached <= merit - 1e-4 * length * expected + self._slack(merit):
                    report = self._report(trial, proposal, terms)
                    return replace(report, merit=reached, step_length=length)
        return None

    def _report(self, x: BlockVector, proposal: Report, terms: Sequence[Term]) -> Report:
        assert proposal.linearization is not None
        model, (system, point) = self._model, proposal.linearization
        multipliers, objective = proposal.iterate.multipliers, model.objective(x)
        boxes = [exact_term(model, c, multipliers[c.name]) for c in model.constraints if c.is_box]
        errors = [proposal.error, System(model, [*boxes, *terms]).at(x).error]
        for c in self._general:
            errors.append(
                constraint_error(
                    c,
                    x,
                    multipliers[c.name],
                    c.derivative(x - proposal.iterate.x),
                    objective,
                    typical_change(model, c, abs(objective)),
                )
            )
        return replace(
            proposal,
            iterate=Iterate(x, multipliers),
            error=max(errors),
            objective=objective,
            step_active_sets=proposal.active_sets,
            phase="descent",
            restart=None,
            linearization=(System(model, system.terms), point),
        )

    def _try(self, x: BlockVector, terms: Sequence[Term]) -> BlockVector | None:
        try:
            return self._restored(x, terms)
        except (Stalled, LinearSolveError):
            return None

    def _restored(self, x: BlockVector, terms: Sequence[Term]) -> BlockVector:
        x = clipped(self._model.constraints, x)
        return with_state_and_adjoint(self._model, x, self._linear, 0.1 * self._tolerance, terms)

    def _slack(self, merit: float) -> float:
        """The error of a merit value."""
        return self._tolerance * abs(merit)
