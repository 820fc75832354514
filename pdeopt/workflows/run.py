"""One solve on one mesh: start, iterate, keep the history, and report."""

import time

from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.transfer import Transfers
from pdeopt.errors import ConvergenceError
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.model.problem import Problem, is_linear_quadratic
from pdeopt.output.result import Result, details_of
from pdeopt.output.step import Step
from pdeopt.parallel import count, failing_together
from pdeopt.solvers import starts
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.driver import solve_model
from pdeopt.solvers.model import STATE, Iterate
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings
from pdeopt.solvers.progress import Infeasible, Progress
from pdeopt.workflows.linear import choose_linear_solver
from pdeopt.workflows.options import Options
from pdeopt.workflows.results import make_result

_TOLERANCE, _TOLERANCE_WITH_STATE_BOUNDS = 1e-8, 1e-6
# The objective's error may be a small multiple of the residual.
_SAFETY, _NEAR_ROUNDING = 0.1, 1e-10
_START_ACCURACY = 1e-2


class Run:
    """Discretizes a problem when created, and solves it once. Collective."""

    def __init__(
        self, problem: Problem, options: Options, transfers: Transfers, level: int
    ) -> None:
        began = time.perf_counter()
        self._options, self._transfers, self._level = options, transfers, level
        self._discrete = DiscreteProblem(
            problem, options.jit_options, options.form_compiler_options
        )
        self._linear = choose_linear_solver(options, self._discrete.unknowns, transfers)
        self._start = self._first_iterate()
        self._model = self._discrete.model_at(self._start.x)
        self._history: list[Step] = []
        self._assembled = time.perf_counter()
        self._assembly_seconds = self._assembled - began

    def solve(self) -> Result:
        """The result, or a `ConvergenceError` that carries it."""
        settings, limit = self._settings(), self._options.max_iterations
        progress = Progress.unsolved(self._model, self._start)
        try:
            start = self._prepared(self._start)
            counted = self._linear.iterations
            for progress in solve_model(self._model, start, self._linear, settings):
                if progress.step_sides is not None:
                    self._record(progress, self._linear.iterations - counted)
                    counted = self._linear.iterations
                if len(self._history) >= limit and progress.error > settings.tolerance:
                    raise Stalled(f"max_iterations = {limit} is reached")
        except Infeasible:
            violations = self._discrete.describe_violations(progress.iterate.x)
            where = "" if self._model.is_affine else ", at least near this start"
            message = f"The problem is infeasible{where}. In the best compromise, {violations}."
        except (Stalled, LinearSolveError) as failure:
            message = f"No solution was found: {failure}. The residual is {progress.error:.1e}."
        else:
            return self._result(progress, converged=True)
        raise ConvergenceError(message, self._result(progress, converged=False))

    def _settings(self) -> Settings:
        options = self._options
        bounds_state = any(
            constraint.enforcement is Enforcement.PENALTY and list(constraint.gradient) == [STATE]
            for constraint in self._model.constraints
        )
        tolerance = options.tolerance or (
            _TOLERANCE_WITH_STATE_BOUNDS if bounds_state else _TOLERANCE
        )
        return Settings(
            tolerance=max(_SAFETY * tolerance, min(tolerance, _NEAR_ROUNDING)),
            globalization=options.globalization,
            complementarity_weight=options.complementarity_weight,
            continuation=() if options.continuation is None else options.continuation,
            penalties=options.penalties,
            lifting=options.lifting,
        )

    def _first_iterate(self) -> Iterate:
        start, unknowns = self._options.start, self._discrete.unknowns
        if isinstance(start, Result):
            details = details_of(start)
            functions = {name: field.function for name, field in details.unknowns.items()}
            return self._discrete.carry_over(functions, details.forces, self._transfers)
        if start is None:
            start = "zero" if is_linear_quadratic(self._discrete.problem) else "current"
        given = unknowns.primal if start == "current" else {}
        x = self._discrete.carry_over(given, {}, self._transfers).x
        place = starts.at_bounds if start == "bounds" else starts.clipped
        return Iterate(place(self._discrete.constraints.enforced, x))

    def _prepared(self, start: Iterate) -> Iterate:
        """A cold start with the state and the adjoint that belong to it."""
        if isinstance(self._options.start, Result):
            return Iterate(self._model.with_boundary_multipliers(start.x), start.forces)
        if self._options.start == "unconstrained":
            return Iterate(starts.unconstrained(self._model, start.x, self._linear))
        return Iterate(
            starts.with_state_and_adjoint(self._model, start.x, self._linear, _START_ACCURACY)
        )

    def _record(self, progress: Progress, linear_iterations: int) -> None:
        assert progress.step_sides is not None
        comm, x = self._model.comm, progress.iterate.x
        step = Step(
            level=self._level,
            iteration=len(self._history) + 1,
            phase=progress.phase,
            residual=float(progress.error),
            objective=progress.objective,
            merit=progress.merit,
            violation=self._discrete.violation(x),
            active=sum(count(comm, sides) for sides in progress.step_sides.values()),
            step_length=float(progress.step_length),
            penalty=float(progress.penalty),
            linear_iterations=linear_iterations,
            linear_solver=self._linear.name,
        )
        self._history.append(step)
        if self._options.callback is not None:
            self._discrete.unknowns.write(x)
            with failing_together(comm):
                self._options.callback(step)

    def _result(self, progress: Progress, *, converged: bool) -> Result:
        return make_result(
            self._discrete,
            self._model,
            progress,
            converged=converged,
            history=self._history,
            linear_iterations=self._linear.iterations,
            seconds={
                "assembly": self._assembly_seconds,
                "solution": time.perf_counter() - self._assembled,
            },
        )
