"""The predictor-corrector method of Mehrotra, SIAM J. Optim. 2 (1992).

Where the state is held on a region, or the control has no cost, Newton's step on an active set is
blind to the constraints that it is about to violate. Barriers see all of them, and take about ten
steps on each mesh if one central path is followed across the meshes.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pdeopt.convex.sets import ActiveSet, Interval
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.interior_point.rounding import rounded
from pdeopt.solvers.interior_point.start import degree, first_barriers, gap_unit, spread
from pdeopt.solvers.interior_point.step import BarrierStep
from pdeopt.solvers.iterate import BARRIER, Iterate, Report, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import ratio
from pdeopt.solvers.system.newton import Newton
from pdeopt.solvers.system.sizes import MEASURED_ERROR_WEIGHT, objective_range
from pdeopt.solvers.system.system import Evaluation, System
from pdeopt.solvers.system.terms import damping, exact_term
from pdeopt.solvers.verdict.certificates import check_feasible
from pdeopt.solvers.verdict.verification import optimality_of

_MAX_STEPS = 100
# So many steps in a row must together go this share of one full step.
_RECENT, _LEAST_WAY = 15, 0.5
# The steps that may pass with a closed gap before the equations hold too. Where the feasible set
# has no interior, they never do.
_MAX_STEPS_AT_THE_END = 15
# From this relative gap on, the active set is usually right, and the rounding step is tried.
_ROUNDING_GAP = 1e-7
# A finer mesh joins the path where the gap is this many times the discretization error. Further
# on, the prolonged point would be too close to the boundary of the cones.
_JOINING_GAP = 300
# If its first predictor is shorter than this, it has joined too late.
_BLOCKED = 0.15
# A cold start whose predictor is shorter than this begins anew, further inside the cones.
_CRAMPED, _WIDENINGS = 0.05, 4
# An objective that vanishes is measured against this share of its estimated range.
_VANISHING = 1e-6


def follow_central_path(model: Model, start: Iterate, linear: Inverse, tolerance: float) -> Reports:
    """Report each step. Collective."""
    path = _CentralPath(model, start, linear, tolerance)
    steps_at_the_end, lengths = 0, deque[float](maxlen=_RECENT)
    for steps in range(_MAX_STEPS):
        report = path.step()
        steps_at_the_end += path.is_gap_closed()
        lengths.append(report.step_length)
        is_stuck = len(lengths) == _RECENT and sum(lengths) < _LEAST_WAY
        if is_stuck or not np.isfinite(report.error) or steps_at_the_end > _MAX_STEPS_AT_THE_END:
            break
        if path.is_ready_for_rounding(report):
            # Not converged until it is on its bounds. Skipped at step 0, so resumed jobs advance.
            if steps:
                yield replace(report, error=max(report.error, 2 * tolerance))
            report = path.round(report)
        yield report
        if report.error <= tolerance:
            return
        check_feasible(model, report)
    raise Stalled("neither active sets nor interior points make progress")


class _CentralPath:
    """The primal-dual iterate. All methods are collective."""

    _point: Evaluation
    _gap: float
    _degree: float

    def __init__(self, model: Model, start: Iterate, linear: Inverse, tolerance: float) -> None:
        self._model, self._linear, self._tolerance = model, linear, tolerance
        self._range = self._floor = objective_range(model, start.x)
        self._objective = self._first_objective = model.objective(start.x)
        self._final_gap = max(tolerance, _ROUNDING_GAP)
        self._path_point: Iterate | None = None
        self._untried_start = start if BARRIER in start.penalties else None
        self._start, self._widenings = start, 0 if BARRIER in start.penalties else _WIDENINGS
        self._begin(start)
        is_resumed = BARRIER in start.penalties and not start.is_prolonged
        if is_resumed and self._gap <= self._joining_gap():
            self._path_point = start

    def step(self) -> Report:
        """Predict how far the gap can fall, and step towards that point of the path."""
        gap, scale = self._gap, self._gap_scale()
        relative_gap = min(max(gap / scale, self._final_gap), 1.0)
        for barrier in self._barriers:
            barrier.regularize(min(3 * relative_gap, 1e-4) * spread(barrier, self._point.x))
        step = BarrierStep(self._newton, self._barriers, self._point)

        # The predictor aims at μ = 0. It only guides the step, and so may be rough.
        step.solve(relative_gap**0.5)
        active_sets, predicted = step.active_sets(), step.length(1.0)
        start, self._untried_start = self._untried_start, None
        if start is not None and predicted < _BLOCKED:
            # The coarser mesh solved too different a problem. Its μ leaves no room for the change.
            mu = start.penalties[BARRIER] * 3 / max(predicted, 1e-3)
            self._begin(replace(start, penalties={BARRIER: mu}))
            return self._report(active_sets, 0.0)

        if self._widenings and predicted < _CRAMPED:
            # The solution lies far beyond the first slacks and duals, which must outweigh it.
            self._widenings, self._range = (
                self._widenings - 1,
                self._range / max(predicted, 1e-4) ** 2,
            )
            self._begin(self._start)
            return self._report(active_sets, 0.0)
        self._widenings = 0

        joining_gap = self._joining_gap() if self._path_point is None else 0.0
        target = max(
            gap * min(step.gap(predicted) / gap, 1.0) ** 3 if gap else 0.0,  # Mehrotra's rule.
            min(joining_gap, gap) / 2,  # The finer mesh needs a point from there.
            self._final_gap * scale / 5,  # Any less would only spoil the linear systems.
        )
        # The corrector's residual must fall with the gap, or it blocks later steps.
        step, length = step.corrected(target / self._degree, 0.3 * relative_gap**0.75)
        for barrier, direction in step.pairs():
            barrier.advance(direction, length)
        self._newton.system.relax(step.change, step.jacobian)
        self._point = self._newton.system.at(self._point.x + length * step.change)
        self._gap = sum(barrier.gap() for barrier in self._barriers)
        report = self._report(active_sets, length)
        if self._gap <= joining_gap:
            self._path_point = report.restart
        return replace(report, path_point=self._path_point)

    def is_gap_closed(self) -> bool:
        """Whether the path has been followed as far as needed."""
        return self._relative_gap() <= self._final_gap

    def is_ready_for_rounding(self, report: Report) -> bool:
        """Whether the gap is closed, and one more solve may close the equations."""
        return self.is_gap_closed() and report.error <= self._final_gap**0.5

    def round(self, report: Report) -> Report:
        """The solution on the active sets. If its error is too large, the path leads further."""
        iterate = rounded(self._newton, self._point.x, report.active_sets)
        decrement = partial(self._newton.decrement, self._point)
        found = optimality_of(self._model, iterate, self._tolerance, decrement)
        error, iterate = MEASURED_ERROR_WEIGHT * found.error, found.iterate
        objective = self._model.objective(iterate.x)
        if _VANISHING * self._floor > abs(objective):  # The gap was measured too leniently.
            self._floor = max(abs(objective) / _VANISHING, self._floor / 1e3)
        self._final_gap = min(self._final_gap, self._relative_gap() or 1.0) / 10
        return replace(
            report,
            iterate=iterate,
            error=error,
            objective=objective,
            merit=objective,
            step_length=1.0,
            restart=report.restart if error > self._tolerance else None,
        )

    def _begin(self, start: Iterate) -> None:
        model = self._model
        # An equality has no interior, so it gets a multiplier in place of a barrier.
        equalities = [c for c in model.constraints if _is_equality(c)]
        inequalities = [c for c in model.constraints if c not in equalities]
        self._equalities = [exact_term(model, c, start.multiplier(c)) for c in equalities]
        self._barriers = first_barriers(model, inequalities, start, self._range)
        system = System(model, [*self._barriers, *self._equalities, *damping(model)])
        self._newton = Newton(system, self._linear, self._tolerance)
        self._point = system.at_start(start.x)
        self._degree = degree(self._barriers) or 1.0
        self._gap = sum(barrier.gap() for barrier in self._barriers)

    def _gap_scale(self) -> float:
        """The objective, but no more than its change: a constant in it must not widen the gap."""
        size, change = (
            abs(self._objective),
            max(self._range, self._objective - self._first_objective),
        )
        return (min(size, change) + _VANISHING * self._floor) / MEASURED_ERROR_WEIGHT

    def _relative_gap(self) -> float:
        return self._gap / self._gap_scale()

    def _joining_gap(self) -> float:
        multipliers = {b.constraint.name: b.multiplier for b in self._barriers}
        unit = gap_unit(self._barriers, self._point.x, multipliers)
        return _JOINING_GAP * self._model.scales.discretization_error * unit

    def _report(self, active_sets: Mapping[str, ActiveSet], length: float) -> Report:
        barriers, point = self._barriers, self._point
        x = point.x.only(self._model.fixed)
        self._objective = self._model.objective(x)
        errors = [point.error, ratio(self._relative_gap(), 1.0)]
        errors += [barrier.error(x, self._objective) for barrier in barriers]
        multipliers = {barrier.constraint.name: barrier.multiplier for barrier in barriers}
        multipliers |= {term.name: term.multiplier(point) for term in self._equalities}
        shares = [b.dual_value(x) for b in barriers] + [t.merit(point) for t in self._equalities]
        active_sets = {**active_sets, **point.active_sets}
        mu = {BARRIER: self._gap / self._degree} if self._gap else {}
        return Report(
            iterate=Iterate(x, multipliers),
            active_sets=active_sets,
            error=max(errors),
            objective=self._objective,
            merit=self._objective + sum(shares),
            step_active_sets=active_sets,
            step_length=length,
            phase="interior-point",
            linearization=(self._newton.system, point),
            restart=Iterate(x, multipliers, mu),
        )


def _is_equality(constraint: Constraint) -> bool:
    bounds = constraint.admissible
    if constraint.enforcement is not Enforcement.BORDER or not isinstance(bounds, Interval):
        return False
    return not count(constraint.comm, bounds.lower < bounds.upper)
