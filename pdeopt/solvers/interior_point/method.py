"""Mehrotra's predictor-corrector method, which follows the central path.

Where the state is held on a region, or the control has no cost, Newton's step on an active set is
blind to the constraints that it is about to violate. Barriers see all of them, and take about ten
steps on each mesh if one path is followed across the meshes.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from pdeopt.linalg.solver import LinearSolver
from pdeopt.parallel import count, total
from pdeopt.solvers.conditions import Sides, ratio
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval
from pdeopt.solvers.duality import duality_error, gap_scale, objective_range
from pdeopt.solvers.interior_point.rounding import rounded
from pdeopt.solvers.interior_point.start import degree, first_barriers, spread
from pdeopt.solvers.interior_point.step import BarrierStep
from pdeopt.solvers.model import BARRIER, Iterate, Model
from pdeopt.solvers.newton import Newton, Stalled
from pdeopt.solvers.progress import Progress, check_feasible
from pdeopt.solvers.system import Point, System
from pdeopt.solvers.terms import damping, exact_term

_TO_BOUNDARY, _BLOCKED = 0.99, 0.15
# A further solve pays for a step that is shorter than this. With a factorization it costs little.
_SHORT = {"direct": 0.9, "multigrid": 0.5}
_CENTRALITY_CORRECTORS = 2
# From this relative gap on, the active set is usually right, and the rounding step is tried.
_ROUNDING_GAP = 1e-7
_REDUCTION = 0.1
_MAX_STEPS = 100
# A finer mesh joins the path where the relative gap is this many times the discretization error.
# Further on, the prolonged point would be too close to the boundary of the cones.
_HANDOVER = 300


def follow_central_path(
    model: Model, start: Iterate, linear: LinearSolver, tolerance: float
) -> Iterator[Progress]:
    """Report each step. The last report is a solution, or else an exception follows. Collective."""
    path = _CentralPath(model, start, linear, tolerance)
    for _ in range(_MAX_STEPS):
        progress = path.step()
        if not np.isfinite(progress.error):
            break
        if path.is_near_the_end(progress):
            yield replace(progress, error=max(progress.error, 2 * tolerance))
            progress = path.finish(progress)
        yield progress
        if progress.error <= tolerance:
            return
        if path.bounds_the_optimum():
            check_feasible(progress, path.span)
    raise Stalled("neither active sets nor interior points make progress")


class _CentralPath:
    """The primal-dual iterate. All methods are collective.

    Attributes:
        span: The `objective_range`.
    """

    def __init__(
        self, model: Model, start: Iterate, linear: LinearSolver, tolerance: float
    ) -> None:
        self._model, self._linear, self._tolerance = model, linear, tolerance
        self.span, self._objective = objective_range(model, start.x), model.objective(start.x)
        self._final_gap = max(tolerance, _ROUNDING_GAP)
        self._handover: Iterate | None = None
        self._untried_start = start if BARRIER in start.penalties else None
        self._begin(start)

    def step(self) -> Progress:
        """Predict how far the gap can fall, and step towards that point of the path."""
        gap, scale = self._gap, gap_scale(self._objective, self.span)
        relative_gap = min(max(gap / scale, self._final_gap), 1.0)
        for barrier in self._barriers:
            barrier.regularize(min(3 * relative_gap, 1e-4) * spread(barrier, self._point.x))
        step = BarrierStep(self._newton, self._barriers, self._point)
        # The predictor only guides the step. What the corrector leaves in the equations has to
        # fall with the gap, or else it blocks the later steps.
        step.solve(_REDUCTION, relative_gap**0.5)
        sides = {b.constraint.name: b.active_set(direction) for b, direction in step.pairs()}
        predicted, start, self._untried_start = step.length(1.0), self._untried_start, None
        if start is not None and predicted < _BLOCKED:
            # The coarser mesh solved too different a problem. Its μ leaves no room for the change.
            mu = start.penalties[BARRIER] * 3 / max(predicted, 1e-3)
            self._begin(replace(start, penalties={BARRIER: mu}))
            return self._report(sides, 0.0)

        handover_gap = self._handover_gap() if self._handover is None else 0.0
        target = max(
            gap * min(step.gap(predicted) / gap, 1.0) ** 3 if gap else 0.0,
            min(handover_gap, gap) / 2,
            self._final_gap * scale / 5,  # Any less would only spoil the linear systems.
        )
        accuracy, short = 0.3 * relative_gap**0.75, _SHORT[self._linear.name]
        step, length = _corrected(step, target / self._degree, accuracy, short)
        for barrier, direction in step.pairs():
            barrier.advance(direction, length)
        self._point = self._newton.system.at(self._point.x + length * step.change)
        self._gap = sum(barrier.gap() for barrier in self._barriers)
        progress = self._report(sides, length)
        if self._gap <= handover_gap:
            self._handover = progress.restart
        return replace(progress, handover=self._handover)

    def is_near_the_end(self, progress: Progress) -> bool:
        """Whether the gap is closed, and one more solve may close the equations."""
        is_closed = self._gap <= self._final_gap * gap_scale(self._objective, self.span)
        return is_closed and progress.error <= self._final_gap**0.5

    def finish(self, progress: Progress) -> Progress:
        """The solution on the active sets. If its error is too large, the path leads on."""
        iterate = rounded(self._newton, self._point.x, progress.sides)
        error, iterate = duality_error(self._model, iterate, self.span)
        self._final_gap = (
            min(self._final_gap, self._gap / gap_scale(self._objective, self.span)) / 10
        )
        objective = self._model.objective(iterate.x)
        return replace(
            progress,
            iterate=iterate,
            error=error,
            objective=objective,
            merit=objective,
            step_length=1.0,
            restart=progress.restart if error > self._tolerance else None,
        )

    def bounds_the_optimum(self) -> bool:
        """Whether the Lagrangian is near its minimum: each block is solved, or no worse than first."""
        return all(
            residual <= max(1e-2 * self._point.gauges[name].equations, self._first_residuals[name])
            for name, residual in self._residuals(self._point).items()
        )

    def _begin(self, start: Iterate) -> None:
        model = self._model
        # An equality has no inside, and gets a multiplier.
        equalities = [c for c in model.constraints if _is_equality(c)]
        inequalities = [c for c in model.constraints if c not in equalities]
        self._equalities = [
            exact_term(model, c, start.forces.get(c.name, 0 * c.weights)) for c in equalities
        ]
        self._barriers = first_barriers(model, inequalities, start, self.span)
        system = System(model, [*self._barriers, *self._equalities, *damping(model)])
        self._newton = Newton(system, self._linear, self._tolerance)
        self._point = system.first_point(start)
        self._first_residuals = self._residuals(self._point)
        self._degree = degree(self._barriers) or 1.0
        self._gap = sum(barrier.gap() for barrier in self._barriers)

    def _residuals(self, point: Point) -> dict[str, float]:
        predictions = point.predictions.items()
        return {name: total(self._model.comm, np.abs(p.residual)) for name, p in predictions}

    def _handover_gap(self) -> float:
        """Relative to the work that the constraints' forces do on the spread of their values."""
        work = sum(
            spread(b, self._point.x) * total(self._model.comm, b.constraint.norms(b.force))
            for b in self._barriers
        )
        return _HANDOVER * self._model.scales.discretization_error * work

    def _report(self, sides: Mapping[str, Sides], length: float) -> Progress:
        barriers, point = self._barriers, self._point
        x = point.x.only(self._model.fixed)
        self._objective = self._model.objective(x)
        errors = [point.error, ratio(self._gap, gap_scale(self._objective, self.span))]
        errors += [barrier.error(x, self._objective) for barrier in barriers]
        forces = {barrier.constraint.name: barrier.force for barrier in barriers}
        forces |= {term.name: term.force(point) for term in self._equalities}
        shares = [b.dual_value(x) for b in barriers] + [t.merit(point) for t in self._equalities]
        sides = {**sides, **point.sides}
        return Progress(
            iterate=Iterate(x, forces),
            sides=sides,
            error=max(errors),
            objective=self._objective,
            merit=self._objective + sum(shares),
            step_sides=sides,
            step_length=length,
            phase="interior-point",
            tangent=(self._newton, point),
            restart=Iterate(x, forces, {BARRIER: self._gap / self._degree} if self._gap else {}),
        )


def _corrected(
    step: BarrierStep, mu: float, accuracy: float, short: float
) -> tuple[BarrierStep, float]:
    """The step towards the path for μ, and its length.

    Mehrotra's corrector comes first. While the step is short, those of Gondzio follow.
    """
    step.recenter(mu)
    step.solve(_REDUCTION, accuracy)
    length = step.length(_TO_BOUNDARY)
    for _ in range(_CENTRALITY_CORRECTORS):
        if length > short:
            break
        trial = copy(step)
        trial.correct(mu, min(1.5 * length + 0.2, 1.0))
        trial.solve(_REDUCTION, accuracy)
        if (longer := trial.length(_TO_BOUNDARY)) < 1.01 * length:
            break
        step, length = trial, longer
    return step, length


def _is_equality(constraint: Constraint) -> bool:
    bounds = constraint.admissible
    if constraint.enforcement is not Enforcement.BORDER or not isinstance(bounds, Interval):
        return False
    return not count(constraint.comm, bounds.lower < bounds.upper)
