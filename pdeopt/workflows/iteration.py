"""Running the solvers with the user's options, and keeping the history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdeopt.failures import failing_together
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.output.result import Result
from pdeopt.output.step import Step
from pdeopt.parallel import count
from pdeopt.solvers.driver import solve_model
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings
from pdeopt.solvers.progress import Infeasible, Progress
from pdeopt.workflows.options import Options


@dataclass(frozen=True)
class Observer:
    """What the history and the callback need to know of the problem.

    Attributes:
        violation: The largest violation of a constraint at an iterate.
        show: Puts an iterate where the callback can see it.
        pause: Gets the outcome so far after each step but the last. It may raise.
        past: The result of the steps that an earlier run has taken.
    """

    violation: Callable[[BlockVector], float]
    show: Callable[[BlockVector], None] = lambda _: None
    pause: Callable[["Outcome"], None] = lambda _: None
    level: int = 0
    past: Result | None = None


@dataclass(frozen=True)
class Outcome:
    """The last report, and why it is no solution if it is none."""

    progress: Progress
    history: Sequence[Step]
    linear_iterations: int
    failure: Exception | None

    def explanation(self) -> str:
        """The failure in words."""
        return f"No solution was found: {self.failure}. The residual is {self.progress.error:.1e}."


def iterate(
    model: Model,
    start: Iterate,
    linear: LinearSolver,
    options: Options,
    tolerance: float,
    observer: Observer,
    prepare: Callable[[Iterate], Iterate] = lambda start: start,
) -> Outcome:
    """Solve from `prepare(start)`. Collective."""
    settings = Settings(
        tolerance=tolerance,
        globalization="least-squares"
        if options.method == "least-squares"
        else options.globalization,
        complementarity_weight=options.complementarity_weight,
        continuation=() if options.continuation is None else options.continuation,
        penalties=options.penalties,
        lifting=options.lifting,
    )
    past = observer.past
    history, own_iterations = ([], 0) if past is None else ([*past.history], past.linear_iterations)
    progress = Progress.unsolved(model, start)

    def outcome(failure: Exception | None) -> Outcome:
        return Outcome(progress, tuple(history), linear.iterations + own_iterations, failure)

    try:
        start = prepare(start)
        counted = linear.iterations
        for progress in solve_model(model, start, linear, settings):
            if progress.step_sides is not None:
                spent, counted = linear.iterations - counted, linear.iterations
                own_iterations += progress.own_iterations
                history.append(
                    _step(model, progress, observer, len(history) + 1, spent, linear.name)
                )
                if options.callback is not None:
                    observer.show(progress.iterate.x)
                    with failing_together(model.comm):
                        options.callback(history[-1])
            if progress.error > tolerance:
                if len(history) >= options.max_iterations:
                    raise Stalled(f"max_iterations = {options.max_iterations} is reached. Raise it")
                if progress.step_sides is not None:
                    observer.pause(outcome(Stalled("it was interrupted")))
    except (Stalled, LinearSolveError, Infeasible) as error:
        return outcome(error.with_traceback(None))
    return outcome(None)


def _step(
    model: Model, progress: Progress, observer: Observer, number: int, spent: int, solver: str
) -> Step:
    return Step(
        level=observer.level,
        iteration=number,
        phase=progress.phase,
        residual=float(progress.error),
        objective=progress.objective if model.is_variational else np.nan,
        merit=progress.merit if model.is_variational else np.nan,
        violation=observer.violation(progress.iterate.x),
        active=sum(count(model.comm, sides) for sides in (progress.step_sides or {}).values()),
        step_length=float(progress.step_length),
        penalty=float(progress.penalty),
        linear_iterations=spent + progress.own_iterations,
        linear_solver="lsqr" if progress.own_iterations else solver,
    )
