"""No method's word is taken: its answer is tested, and it goes on if that fails. Collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.newton import Newton
from pdeopt.solvers.system.sizes import MEASURED_ERROR_WEIGHT
from pdeopt.solvers.system.starts import clipped, origin_of
from pdeopt.solvers.verdict.optimality import Decrement, Optimality, measure_optimality

type Judge = Callable[[Report], tuple[Report, str]]
"""Gives the report on the answer as it was measured, and its worst fault in words."""

_TIGHTER, _FURTHER_ATTEMPTS = 1e-2, 2


def verified(
    method: Callable[[Iterate, float], Reports], judge: Judge, start: Iterate, tolerance: float
) -> Reports:
    """The method's reports, of which the last has passed the test.

    Args:
        method: Takes a start and a tolerance for its own residual, which rests on estimates.
    """
    for report in method(start, tolerance):
        yield report
    answer, fault = judge(report)
    own_tolerance, failure = tolerance, None
    for _ in range(_FURTHER_ATTEMPTS):
        if answer.error <= tolerance:
            break
        yield replace(answer, step_active_sets=None)
        own_tolerance = _TIGHTER * (report.error or own_tolerance)
        start = replace(report.restart or report.iterate, is_warm=True)
        try:  # The tighter tolerance may be out of reach, so each step is tested.
            for report in method(start, own_tolerance):
                if report.error <= tolerance:
                    answer, fault = judge(report)
                yield answer if report.error <= tolerance else report
                if answer.error <= tolerance:
                    break
        except (Stalled, LinearSolveError) as error:
            failure = error.with_traceback(None)
            break
    yield replace(answer, error=max(answer.error, report.error), step_active_sets=None)
    if answer.error > tolerance:
        raise Stalled(f"where the steps end, {fault}").after(failure)


def judged(
    model: Model,
    report: Report,
    tolerance: float,
    decrement: Callable[[Report, BlockVector], float],
    *,
    is_regularized: bool = False,
) -> tuple[Report, str]:
    """A `Judge`, once the other arguments are given."""
    found = optimality_of(
        model, report.iterate, tolerance, partial(decrement, report), is_regularized=is_regularized
    )
    error = MEASURED_ERROR_WEIGHT * found.error
    if error > tolerance:
        return replace(report, error=error), found.fault
    # Users expect a box to hold exactly, and its own multiplier to vanish off its bounds.
    iterate = replace(report.iterate, x=found.iterate.x)
    return replace(report, iterate=iterate, error=error), found.fault


def optimality_of(
    model: Model,
    iterate: Iterate,
    tolerance: float,
    decrement: Decrement | None = None,
    *,
    is_regularized: bool = False,
) -> Optimality:
    """The test of the iterate within its boxes, for a method's tolerance.

    Where the solution is zero, any other point has a relative error of one. So zero is tried too.
    """
    limit = tolerance / MEASURED_ERROR_WEIGHT
    measure = partial(measure_optimality, model, tolerance=limit, is_regularized=is_regularized)
    found = measure(replace(iterate, x=clipped(model.constraints, iterate.x)), decrement=decrement)
    if found.error <= limit or not model.is_affine:
        return found
    zero = origin_of(model, iterate.x)
    if model.objective(zero) > model.objective(found.iterate.x):  # It may well be a saddle.
        return found
    at_zero = measure(Iterate(zero))
    return at_zero if at_zero.error <= limit else found


def newton_decrement(linear: Inverse, report: Report, gradient: BlockVector) -> float:
    """With the Newton matrix at the report's iterate."""
    assert report.linearization is not None
    system, point = report.linearization
    return Newton(system, linear, 0.0).decrement(point, gradient)
