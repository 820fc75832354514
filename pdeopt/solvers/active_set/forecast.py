"""Giving up on active sets as soon as the interior-point method promises to be faster."""

from collections.abc import Callable, Sequence
from math import inf, log

from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.failures import Unpromising
from pdeopt.solvers.iterate import BARRIER, Iterate, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.terms import damping

# From a coarser mesh's solution, the central path costs as much as this many active-set steps.
_BUDGET, _PENALTY_BUDGET = 11, 9
# From a cold start, penalties get this many steps, but only if 1/h² is below _FEW_NODES.
_COLD_PENALTY_BUDGET, _FEW_NODES = 30, 2000
# Within this factor of the tolerance, a few more steps are cheaper than starting anew.
_NEARLY_SOLVED, _LAST_STEPS = 100, 3


def while_promising(
    model: Model, start: Iterate, tolerance: float, method: Callable[[], Reports]
) -> Reports:
    """The active set method's reports, until it is foreseen to be slow. Then `Unpromising`."""
    if _is_hopeless(model, start):
        raise Unpromising
    changes: list[float] = []
    errors: list[float] = []
    for report in method():
        yield report
        if report.error <= tolerance:
            continue
        if report.step_active_sets is not None and report.linearization is not None:
            system = report.linearization[0]
            changes.append(1 + system.differences(report.step_active_sets, report.active_sets))
            errors.append(report.error / tolerance)
        if penalized := report.active_penalized(model):
            last_steps = _LAST_STEPS if errors and errors[-1] < _NEARLY_SOLVED else 0
            is_slow = len(errors) >= _penalty_budget(model, start, penalized) + last_steps
        else:  # The method ends when the set stays, or when the error is small enough.
            steps = len(errors) + min(_steps_to_one(changes), _steps_to_one(errors))
            is_slow = start.is_prolonged and steps > _BUDGET
        if is_slow:
            raise Unpromising


def _is_hopeless(model: Model, start: Iterate) -> bool:
    """Whether a control has no cost, or the start shows that the central path is needed."""
    penalized = (start.multiplier(c) for c in model.constraints if c.is_penalized)
    needed_path = start.path_point is not None and any(count(model.comm, m) for m in penalized)
    has_no_cost = bool(model.constraints and damping(model))
    return needed_path or BARRIER in start.penalties or has_no_cost


def _penalty_budget(model: Model, start: Iterate, active: Sequence[Constraint]) -> int:
    """The steps that the method gets with these penalized constraints active.

    Its progress so far tells little here. But where it is fast on a coarse mesh, on which a trial
    costs next to nothing, it is faster than the central path on the finer ones too. For a bound
    on a vector, such as a gradient, it is not.
    """
    if start.path_point is not None or any(c.admissible.width > 1 for c in active):
        return 0
    if start.is_warm:
        return _PENALTY_BUDGET
    return _COLD_PENALTY_BUDGET if model.scales.discretization_error > 1 / _FEW_NODES else 0


def _steps_to_one(values: Sequence[float]) -> float:
    """How many more steps a sequence needs, if it goes on falling by its mean factor."""
    if len(values) < 2 or values[-1] <= 1:
        return 0.0
    rate = log(values[0] / values[-1]) / (len(values) - 1)
    return log(values[-1]) / rate if rate > 0 else inf
