"""The active set method on one regularized problem after another, until the problem is solved.

Constraints that cannot be enforced exactly get the Moreau-Yosida regularization of Hintermüller and
Kunisch, SIAM J. Optim. 20 (2009), shifted by the multiplier as in an augmented Lagrangian method.
Without such constraints there is a single stage, which is the method of Bergounioux, Ito and
Kunisch, SIAM J. Control Optim. 37 (1999).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import total
from pdeopt.solvers.active_set.globalization import GLOBALIZATIONS
from pdeopt.solvers.active_set.lifting import Lifting
from pdeopt.solvers.active_set.penalty import LinearizedPenalty, PenaltyTerm
from pdeopt.solvers.active_set.schedule import Schedule, Stage
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import ratio
from pdeopt.solvers.options import MethodOptions
from pdeopt.solvers.system.newton import Globalization, Newton, NewtonStep
from pdeopt.solvers.system.sizes import (
    constraint_error,
    objective_change,
    typical_change,
)
from pdeopt.solvers.system.system import Evaluation, System, Term
from pdeopt.solvers.system.terms import ConstraintTerm, ExtraCost, damping, exact_term
from pdeopt.solvers.verdict.certificates import check_feasible

# A stage ends once its own error is this fraction of what the next shift will add to it.
_STAGE_ACCURACY = 0.1
_DEFAULTS = MethodOptions()


def solve_in_stages(
    model: Model,
    start: Iterate,
    linear: Inverse,
    tolerance: float,
    options: MethodOptions = _DEFAULTS,
    globalization: Callable[[], Globalization] | None = None,
) -> Reports:
    """Report the start of each stage, and each step. Collective.

    Args:
        globalization: In place of the one that the options name.
    """
    globalization = globalization or GLOBALIZATIONS[options.globalization]
    penalized = [c for c in model.constraints if c.is_penalized]
    if not globalization().needs_unique_multipliers:
        penalized = [c for c in penalized if not isinstance(c.admissible, Interval)]
    ranges = {c.name: model.scales.penalty_range(c) for c in penalized}
    schedule = Schedule(ranges, options.penalties, options.continuation)
    change = objective_change(model, start.x) if schedule.shifts else 0.0
    shifted = {c.name: typical_change(model, c, change) for c in penalized if schedule.shifts}
    stage, is_continued = schedule.first(start), False
    while True:
        solver = _StageSolver(model, stage, start, options, shifted, globalization())
        for report in solver.steps(linear, tolerance, is_continued=is_continued):
            yield report
        if report.error <= tolerance and not schedule.has_prescribed_stages:
            return
        if schedule.shifts:
            check_feasible(model, report)
        start, is_continued = report.iterate, schedule.shifts
        stage = schedule.after(stage, solver.constraint_errors, tolerance)


def report_on(
    model: Model, iterate: Iterate, linear: Inverse, penalty: float | None = None
) -> Report:
    """The report on an iterate as it stands, in the problem or in the one with this penalty."""
    options = MethodOptions(penalties=None if penalty is None else [penalty])
    # A stiff penalty would magnify a violation that is within the tolerance into a multiplier.
    softest = {c.name: min(model.scales.penalty_range(c)) for c in model.constraints}
    report = next(solve_in_stages(model, replace(iterate, penalties=softest), linear, 0.0, options))
    if penalty is not None:
        return report
    known = {c.name: iterate.multiplier(c) for c in model.constraints if not c.is_box}
    return replace(report, iterate=Iterate(iterate.x, {**report.iterate.multipliers, **known}))


class _StageSolver:
    """Newton's method on one stage.

    Args:
        shifted: For each constraint whose penalty is shifted, its `typical_change`.

    Attributes:
        constraint_errors: For each of those, how far it is from holding.
    """

    def __init__(
        self,
        model: Model,
        stage: Stage,
        start: Iterate,
        options: MethodOptions,
        shifted: Mapping[str, float],
        globalization: Globalization,
    ) -> None:
        self._model, self._stage, self._start, self._options = model, stage, start, options
        self._typical_changes, self._phase = shifted, globalization.phase
        self._globalization = Lifting(globalization) if options.lifting else globalization
        self._terms = [self._enforcing(constraint) for constraint in model.constraints]
        self._shifted = [t for t in self._terms if isinstance(t, PenaltyTerm) and t.name in shifted]
        self._system = System(model, [*self._terms, *damping(model), *self._extra_cost()])
        self.constraint_errors: dict[str, float] = {}

    def steps(self, linear: Inverse, tolerance: float, *, is_continued: bool) -> Reports:
        point = self._system.at_start(self._start.x)
        yield self._report(point, None)
        if self._start.penalties and self._is_accurate_enough(point, tolerance):
            return  # It resumes where a stage ended.
        steps = self._newton_steps(Newton(self._system, linear, tolerance), point, is_continued)
        del point  # A generator would keep its arrays for the whole stage.
        for step in steps:
            yield self._report(step.target, step)
            if self._is_accurate_enough(step.target, tolerance):
                return

    def _newton_steps(
        self, newton: Newton, point: Evaluation, is_continued: bool
    ) -> Iterator[NewtonStep]:
        if is_continued and point.error > newton.tolerance:
            step = self._predictor(newton, point)
            point = step.target
            yield step
            del step
        steps = newton.steps(point, self._globalization)
        del point
        yield from steps

    def _predictor(self, newton: Newton, point: Evaluation) -> NewtonStep:
        """A step along the path's tangent, which keeps the last stage's active set."""
        terms = [
            LinearizedPenalty(term, point.x) if isinstance(term, PenaltyTerm) else term
            for term in self._system.terms
        ]
        tangent = replace(newton, system=System(self._model, terms))
        origin = tangent.system.at(point.x)
        return NewtonStep(origin.active_sets, self._system.at(tangent.step(origin).x))

    def _is_accurate_enough(self, point: Evaluation, tolerance: float) -> bool:
        """Whether to end the stage early: the next multiplier update outweighs its error."""
        if max(self.constraint_errors.values(), default=0.0) <= tolerance:
            return False
        changes = [
            term.constraint.transposed_times(term.multiplier(point) - term.shift)
            for term in self._shifted
        ]
        next_error = max(
            ratio(total(self._model.comm, np.abs(part)), point.norms[name].residual_scale)
            for change in changes
            for name, part in change.items()
        )
        return point.error <= _STAGE_ACCURACY * next_error

    def _enforcing(self, constraint: Constraint) -> ConstraintTerm:
        multiplier = self._start.multiplier(constraint)
        if constraint.name in self._stage.penalties:
            penalty = self._stage.penalties[constraint.name]
            shift = multiplier if constraint.name in self._typical_changes else 0 * multiplier
            return PenaltyTerm(constraint, penalty * constraint.weights, shift)
        weight = self._options.complementarity_weight
        return exact_term(self._model, constraint, multiplier, weight, self._stage.cost_factor)

    def _extra_cost(self) -> Iterator[Term]:
        for name in self._model.controls if self._stage.cost_factor != 1.0 else ():
            extra = (self._stage.cost_factor - 1.0) * self._model.scales.curvature(name)
            yield ExtraCost(name, Diagonal(self._model.comm, extra))

    def _report(self, point: Evaluation, step: NewtonStep | None) -> Report:
        x = point.x.only(self._model.fixed)
        objective = self._model.objective(x)
        multipliers = {term.name: term.multiplier(point) for term in self._terms}
        for term in self._shifted:
            multiplier, typical = multipliers[term.name], self._typical_changes[term.name]
            defect = (multiplier - term.shift) / term.stiffness
            self.constraint_errors[term.name] = constraint_error(
                term.constraint, x, multiplier, defect, objective, typical
            )
        shifts = {term.name: term.shift for term in self._shifted}
        # A start's merit serves only the check of feasibility, which needs shifts.
        counted = self._terms if step is not None or self._shifted else ()
        return Report(
            iterate=Iterate(x, multipliers),
            active_sets=point.active_sets,
            error=max([point.error, *self.constraint_errors.values()]),
            objective=objective,
            merit=objective + sum(term.merit(point) for term in counted),
            step_active_sets=None if step is None else step.active_sets,
            step_length=1.0 if step is None else step.length,
            own_iterations=0 if step is None else step.own_iterations,
            phase=self._phase,
            penalty=max(self._stage.penalties.values(), default=0.0),
            linearization=(self._system, point),
            restart=Iterate(x, multipliers | shifts, self._stage.penalties),
        )
