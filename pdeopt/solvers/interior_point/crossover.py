"""From the end of the central path back to the active set method."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

from pdeopt.linalg.failures import Failure
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.solvers.active_set.stages import solve_in_stages
from pdeopt.solvers.interior_point.method import follow_central_path
from pdeopt.solvers.iterate import BARRIER, Iterate, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.starts import is_wild, origin_of
from pdeopt.solvers.system.terms import damping

_STEPS, _DEGENERATE_STEPS = 3, 22
# A user who asks for this tolerance wants the control itself to many digits, as for sensitivities.
_TIGHT = 1e-10
# So near the solution, a penalty may be this many times as stiff as the roughest mode.
_STIFF = 1e3


def central_path_with_crossover(
    model: Model, start: Iterate, linear: Inverse, tolerance: float
) -> Reports:
    """The central path, and then a few active-set steps if they pay. Collective.

    The path's end lies on its active bounds and has a closed duality gap, so its objective is
    right. But its control is only right to about the gap's square root. Active-set steps remove
    that error in a step or two if each active constraint is exact and each control has a cost.
    Otherwise they take as many as the path did, and are left to tight tolerances.
    """
    is_cold = not start.is_warm and BARRIER not in start.penalties
    if is_cold and is_wild(model, start.x, origin := origin_of(model, start.x)):
        start = Iterate(origin)  # The path needs no start that solves the equation.
    for solution in follow_central_path(model, start.path_point or start, linear, tolerance):
        yield solution
    penalized = solution.active_penalized(model)
    is_degenerate = bool(penalized or damping(model))
    if is_degenerate and tolerance > _TIGHT:
        return
    stiff = {c.name: _STIFF * max(model.scales.penalty_range(c)) for c in penalized}
    steps = solve_in_stages(model, replace(solution.iterate, penalties=stiff), linear, tolerance)
    with suppress(Failure):
        for report in islice(steps, 1 + (_DEGENERATE_STEPS if penalized else _STEPS)):
            yield replace(report, path_point=solution.path_point)
        if report.error <= tolerance:
            return
    yield replace(solution, step_active_sets=None)
