"""Quadratic problems solved in state, control and adjoint at once, as convex problems are."""

from collections.abc import Callable
from dataclasses import replace

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import Failure
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.solvers.descent.curvature import negative_curvature
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.descent.subproblem import Proposal
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.failures import Infeasible
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.sizes import MEASURED_ERROR_WEIGHT, constraint_error, typical_change
from pdeopt.solvers.system.system import System
from pdeopt.solvers.system.terms import GivenMultipliers, exact_term
from pdeopt.solvers.verdict.optimality import measure_optimality
from pdeopt.solvers.verdict.verification import newton_decrement

type Method = Callable[[Model, Iterate, Inverse, float], Reports]

_FORCING_TERM = 1e-4


class FullSpace:
    """The descent's `Subproblems`, for any constraints.

    Args:
        method: Solves a convex problem.
    """

    def __init__(self, method: Method, linear: Inverse, tolerance: float) -> None:
        self._method, self._linear, self._tolerance = method, linear, tolerance

    def propose(
        self, quadratic: Quadratic, start: Iterate, trust: Trust, error: float
    ) -> Proposal | Failure:
        """The minimum, or the best compromise if the constraints cannot hold."""
        metric = quadratic.metric
        damped = quadratic.with_proximal_term(trust.weight * metric) if trust.weight else quadratic
        # A start that is nearly solved must not pass for the solution.
        tolerance = max(min(0.3 * self._tolerance, error / 50 or 1.0), _FORCING_TERM * error**2)
        is_feasible, path_point = True, None
        try:
            for report in self._method(damped, start, self._linear, tolerance):
                path_point = report.path_point or path_point
        except Failure as failure:
            if not isinstance(failure, Infeasible):
                return failure.with_traceback(None)
            is_feasible = False
        step = report.iterate.x - start.x
        return Proposal(
            x=report.iterate.x,
            multipliers=report.iterate.multipliers,
            size=step.times(metric).dot(step, quadratic.comm) ** 0.5,
            is_feasible=is_feasible,
            is_minimum=is_feasible and report.error <= self._tolerance,
            report=replace(report, path_point=path_point),
        )

    def report(self, reached: Quadratic, proposal: Proposal) -> Report:
        """The constraints are complementary at the proposal, so their error is the way to it."""
        assert proposal.report is not None
        assert proposal.report.linearization is not None
        x, multipliers, objective = reached.x, proposal.multipliers, reached.objective(reached.x)
        general = [c for c in reached.constraints if not c.is_box]
        boxes = [
            exact_term(reached, c, multipliers[c.name]) for c in reached.constraints if c.is_box
        ]
        given = GivenMultipliers(general, multipliers)
        errors = [proposal.report.error, System(reached, [*boxes, given]).at(x).error]
        system, point = proposal.report.linearization
        for c, before in zip(reached.constraints, system.model.constraints, strict=True):
            if not c.is_box:
                defect = c.value(x) - before.value(proposal.x)
                typical = typical_change(reached, c, abs(objective))
                errors.append(
                    constraint_error(c, x, multipliers[c.name], defect, objective, typical)
                )
        iterate, error = Iterate(x, multipliers), max(errors)
        if error > self._tolerance:  # The end of a central path has no exact active set.
            found = measure_optimality(reached, iterate, self._tolerance)
            error = min(error, MEASURED_ERROR_WEIGHT * found.error)
        return replace(
            proposal.report,
            iterate=iterate,
            error=error,
            objective=objective,
            restart=None,
            linearization=(System(reached, system.terms), point),
        )

    def decrement(self, report: Report, gradient: BlockVector) -> float:
        """With the whole Newton matrix."""
        return newton_decrement(self._linear, report, gradient)

    def negative_curvature(self, report: Report, *, is_likely: bool) -> BlockVector | None:
        """By Lanczos's method on the inverse, which finds the eigenvalues near zero first."""
        return negative_curvature(report, self._linear, is_likely=is_likely)
