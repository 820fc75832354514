"""Convex quadratic problems: active sets where they converge fast, else the central path."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from math import inf, log

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.duality import duality_error, objective_range
from pdeopt.solvers.interior_point.method import follow_central_path
from pdeopt.solvers.model import BARRIER, Iterate, Model
from pdeopt.solvers.newton import Stalled
from pdeopt.solvers.path import Settings, follow_path
from pdeopt.solvers.progress import Infeasible, Progress
from pdeopt.solvers.terms import damping

_FAILURES = (Stalled, LinearSolveError, Infeasible)
# From a good start, the central path costs about as much as this many active-set steps.
_STEP_BUDGET = 11
_FINISHING_STEPS = 3
_TIGHT, _STIFF = 1e-10, 1e3
_COLD_BUDGET, _COARSE = 30, 1 / 2000


def solve_convex(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Report each step. The last report is a solution, or else an exception follows."""
    if settings.globalization != "auto":
        yield from follow_path(model, start, linear, settings)
        return
    methods = [_patient_active_sets, _central_path]
    if settings.chooses_method:
        if solved := _as_solution(model, start, settings.tolerance):
            yield solved
            return
        methods = [_quick_active_sets, _central_path, _patient_active_sets]

    # Inexact penalty stages can feign infeasibility, so each method has its say on that.
    failures, compromise = [], None
    for method in methods:
        try:
            for progress in method(model, start, linear, settings):
                yield progress
            return
        except _FAILURES as failure:
            failures.append(failure.with_traceback(None))
            if isinstance(failure, Infeasible) and (
                compromise is None or method is not _central_path
            ):
                compromise = progress
    if compromise is not None:
        yield replace(compromise, step_sides=None)
        raise Infeasible
    raise failures[methods.index(_central_path)]


def _patient_active_sets(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """With rising penalties for bounds on the state, until the steps cycle."""
    return follow_path(model, start, linear, settings)


def _quick_active_sets(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """For as long as they promise to be faster than the central path."""
    # These needed the central path before, or have a control without a cost.
    forces = (start.forces.get(c.name, 0) for c in filter(_is_penalized, model.constraints))
    was_held = start.handover is not None and any(count(model.comm, force) for force in forces)
    if was_held or BARRIER in start.penalties or damping(model):
        raise Stalled("the active set cannot be predicted")
    trend, steps = _Trend(model, settings.tolerance), 0
    for progress in follow_path(model, start, linear, settings):
        yield progress
        steps += progress.step_sides is not None
        if progress.error <= settings.tolerance:
            continue
        if penalized := [c for c in _active(model, progress) if _is_penalized(c)]:
            is_slow = steps >= _penalty_budget(model, start, penalized)
        else:
            is_slow = start.is_prolonged and steps + trend.steps_left(progress) > _STEP_BUDGET
        if is_slow:
            raise Stalled("the active set settles too slowly")


def _penalty_budget(model: Model, start: Iterate, active: Sequence[Constraint]) -> int:
    """The steps that Newton's method gets with these penalized constraints.

    Its progress so far tells little here. But where it is fast on a coarse mesh, on which a
    trial costs next to nothing, it is faster than the central path on the finer ones too.
    """
    if start.handover is not None or any(c.admissible.width > 1 for c in active):
        return 0
    if start.is_warm:
        return _STEP_BUDGET - 2
    return _COLD_BUDGET if model.scales.discretization_error > _COARSE else 0


def _is_penalized(constraint: Constraint) -> bool:
    return constraint.enforcement is Enforcement.PENALTY


def _active(model: Model, progress: Progress) -> list[Constraint]:
    return [c for c in model.constraints if count(model.comm, progress.sides[c.name])]


def _central_path(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """And from its end active sets again, if they enforce all constraints that are active."""
    for solution in follow_central_path(model, start.handover or start, linear, settings.tolerance):
        yield solution
    penalized = list(filter(_is_penalized, _active(model, solution)))
    if (penalized or damping(model)) and settings.tolerance > _TIGHT:
        return
    stiff = {c.name: _STIFF * max(model.scales.penalty_range(c)) for c in penalized}
    near = replace(solution.iterate, penalties=stiff)
    steps = follow_path(model, near, linear, Settings(settings.tolerance))
    with suppress(*_FAILURES):
        for progress in islice(steps, 1 + (2 * _STEP_BUDGET if penalized else _FINISHING_STEPS)):
            yield replace(progress, handover=solution.handover)
        if progress.error <= settings.tolerance:
            return
    yield replace(solution, step_sides=None)


def _as_solution(model: Model, start: Iterate, tolerance: float) -> Progress | None:
    """The report on a start that the central path has left with a closed duality gap."""
    if not start.is_warm or start.is_prolonged:
        return None
    error, iterate = duality_error(model, start, objective_range(model, start.x))
    if error > tolerance:
        return None
    sides = {}
    for c in model.constraints:
        stiffness = max(model.scales.penalty_range(c)) * c.weights
        sides[c.name] = c.admissible.sides(c.value(iterate.x) + iterate.forces[c.name] / stiffness)
    report = Progress.unsolved(model, iterate)
    return replace(report, iterate=iterate, sides=sides, error=error, phase="interior-point")


class _Trend:
    """Foresees the end of Newton's method: no point changes sides, or the error is small enough."""

    def __init__(self, model: Model, tolerance: float) -> None:
        self._comm, self._tolerance = model.comm, tolerance
        self._changes: list[float] = []
        self._errors: list[float] = []

    def steps_left(self, progress: Progress) -> float:
        """After this report, which follows those given before. Collective."""
        if progress.step_sides is not None:
            taken = progress.step_sides.items()
            self._changes.append(
                1 + sum(count(self._comm, progress.sides[n] != s) for n, s in taken)
            )
            self._errors.append(progress.error / self._tolerance)
        return min(_steps_to_one(self._changes), _steps_to_one(self._errors))


def _steps_to_one(values: Sequence[float]) -> float:
    """How many more steps a sequence needs, if it goes on falling by its mean factor."""
    if len(values) < 2 or values[-1] <= 1:
        return 0.0
    rate = log(values[0] / values[-1]) / (len(values) - 1)
    return log(values[-1]) / rate if rate > 0 else inf
