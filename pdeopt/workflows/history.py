"""Running a method to its end, and recording its steps."""

from collections.abc import Callable
from itertools import takewhile

import numpy as np

from pdeopt.failures import failing_together
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import Failure
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.output.result import Result
from pdeopt.output.step import Step
from pdeopt.parallel import Array, totals_and_largest
from pdeopt.signals import running_users_code
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.workflows.options import Options

_RECENT = 10


class History:
    """The steps of one solve on one mesh. All methods are collective.

    Args:
        violations: Gives this rank's violations of the constraints at an iterate.
        past: The result of the steps that an earlier run has taken.

    Attributes:
        report: The latest.
        failure: Why the method has given up, if it has.
    """

    def __init__(
        self,
        model: Model,
        linear: Inverse,
        violations: Callable[[BlockVector], Array],
        level: int = 0,
        past: Result | None = None,
    ) -> None:
        self._model, self._linear, self._violations, self._level = model, linear, violations, level
        self.steps = [] if past is None else list(past.history)
        self._other_iterations = 0 if past is None else past.linear_iterations
        self._equation_inverses = (
            model.equation_inverse.parts if isinstance(model, ControlModel) else ()
        )
        self.converged = False
        self.failure: Exception | None = None

    @property
    def linear_iterations(self) -> int:
        """All Krylov iterations so far."""
        return self._krylov_iterations() + self._other_iterations

    def _krylov_iterations(self) -> int:
        return self._linear.iterations + sum(
            solver.iterations for solver in self._equation_inverses
        )

    def solve(
        self,
        start: Iterate,
        begin: Callable[[], Reports],
        tolerance: float,
        options: Options,
        *,
        show: Callable[[BlockVector], None] = lambda _: None,
        between_steps: Callable[[], None] = lambda: None,
    ) -> None:
        """Follow a method until it converges or fails.

        Args:
            begin: Prepares the start, and gives the method's reports.
            show: Puts an iterate where the user's callback can see it.
            between_steps: Is called after each step but the last. It may raise.
        """
        model, self.report = self._model, Report.unsolved(self._model, start)
        try:
            reports = begin()
            self._recorded_iterations = self._krylov_iterations()
            for report in reports:
                self._record(report)
                if report.is_step and options.callback is not None:
                    show(report.iterate.x)
                    with failing_together(model.comm), running_users_code():
                        options.callback(self.steps[-1])
                if report.error > tolerance:
                    if len(self.steps) >= (limit := options.max_iterations):
                        advice = ". Raise it" if self._is_progressing() else ", without progress"
                        raise Stalled(f"max_iterations = {limit} is reached{advice}")
                    if report.is_step:
                        between_steps()
        except Failure as error:
            self.failure = error.with_traceback(None)
        except ArithmeticError:  # Only on numbers that all ranks share, since arrays do not raise.
            self.failure = Stalled("the iterates overflowed")
        self.converged = self.failure is None

    def explanation(self) -> str:
        """The failure in words."""
        return f"No solution was found: {self.failure}. The residual is {self.report.error:.1e}."

    def _is_progressing(self) -> bool:
        """Whether the latest steps have lowered the residual, or a descent's merit, any further."""
        steps = list(takewhile(lambda s: s.phase == self.steps[-1].phase, reversed(self.steps)))
        recent, earlier = steps[:_RECENT], steps[_RECENT:]
        if not earlier:
            return True
        residual, merit = (
            [min(getattr(step, measure) for step in part) for part in (recent, earlier)]
            for measure in ("residual", "merit")
        )
        has_descended = recent[0].phase == "descent" and merit[0] < merit[1] - 1e-6 * abs(merit[1])
        return has_descended or residual[0] < 0.9 * residual[1]

    def _solver_name(self, report: Report) -> str:
        if report.is_reduced:
            return self._equation_inverses[-1].name
        return "lsqr" if report.own_iterations else self._linear.name

    def _record(self, report: Report) -> None:
        model, self.report = self._model, report
        if report.step_active_sets is None:
            return
        sums, most = totals_and_largest(
            model.comm,
            {"active": [np.count_nonzero(active) for active in report.step_active_sets.values()]},
            {"violation": self._violations(report.iterate.x)},
        )
        step = Step(
            level=self._level,
            iteration=len(self.steps) + 1,
            phase=report.phase,
            residual=float(report.error),
            objective=report.objective if model.is_variational else np.nan,
            merit=report.merit if model.is_variational else np.nan,
            violation=most["violation"],
            active=int(sums["active"]),
            step_length=float(report.step_length),
            penalty=float(report.penalty),
            linear_iterations=self._krylov_iterations()
            - self._recorded_iterations
            + report.own_iterations,
            linear_solver=self._solver_name(report),
        )
        self.steps.append(step)
        self._recorded_iterations = self._krylov_iterations()
        self._other_iterations += report.own_iterations
