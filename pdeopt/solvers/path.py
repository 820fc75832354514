"""Path following: Newton's method on one stage after another, until the problem itself is solved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, count, total
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.globalization import GLOBALIZATIONS
from pdeopt.solvers.interior import follow_central_path
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Move, Newton, Stalled
from pdeopt.solvers.progress import Progress, check_feasible, energy_scale, miss_error
from pdeopt.solvers.schedule import E, Schedule, Stage
from pdeopt.solvers.system import Point, System, Term
from pdeopt.solvers.terms import BoxTerm, ConstraintTerm, MultiplierTerm, PenaltyTerm, ProximalTerm, TangentTerm


@dataclass(frozen=True)
class Settings:
    """How to follow the path. See `pdeopt.solve` for their meaning."""

    tolerance: float
    globalization: str = "auto"
    complementarity_weight: float | None = None
    continuation: Sequence[float] = ()
    penalties: Sequence[float] | None = None
    lifting: bool = False


def solve_model(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Report each step, by active sets for as long as they work. The last report is a solution."""
    try:
        yield from _Path(model, linear, settings).follow(start)
        return
    except (Stalled, LinearSolveError):
        if settings.globalization != "auto":
            raise
    for progress in follow_central_path(model, start.x, linear, settings.tolerance, damping(model)):
        yield progress
    if all(constraint.enforcement is not Enforcement.PENALTY for constraint in model.constraints):
        # From so near, active sets usually succeed, and put the solution exactly on its bounds.
        try:
            yield from _Path(model, linear, Settings(settings.tolerance)).follow(progress.iterate)
        except (Stalled, LinearSolveError):
            yield replace(progress, step_sides=None)


def damping(model: Model) -> list[Term]:
    """The terms that keep Newton's matrix regular where a control has no cost."""
    weights = {name: model.scales.damping(name) for name in model.controls}
    return [
        ProximalTerm(name, Diagonal(model.comm, weight), None)
        for name, weight in weights.items()
        if count(model.comm, weight)
    ]


class _Path:
    """The active-set method, with an augmented Lagrangian for the penalized constraints."""

    def __init__(self, model: Model, linear: LinearSolver, settings: Settings) -> None:
        self._model, self._linear, self._settings = model, linear, settings
        self._schedule = Schedule(model, settings.penalties, settings.continuation)

    def follow(self, start: Iterate) -> Iterator[Progress]:
        schedule, tolerance = self._schedule, self._settings.tolerance
        stage = schedule.first(start)
        energy = energy_scale(self._model, start.x) if stage.penalties else 0.0
        continued = False
        while True:
            for progress in self._solve_stage(stage, start, continued):
                yield progress
            if progress.error <= tolerance and not schedule.has_prescribed_stages:
                return
            if stage.penalties and schedule.shifts:
                check_feasible(progress, energy)
            start, continued = progress.iterate, bool(stage.penalties) and schedule.shifts
            stage = schedule.after(stage, self._misses, tolerance)

    def _solve_stage(self, stage: Stage, start: Iterate, continued: bool) -> Iterator[Progress]:
        model, tolerance = self._model, self._settings.tolerance
        terms = [self._enforce(constraint, stage, start) for constraint in model.constraints]
        system = System(model, [*terms, *damping(model), *self._extra_cost(stage)])
        point = system.first_point(start)
        yield self._report(stage, terms, point, None)
        newton = Newton(system, self._linear, tolerance)
        if E("PR", 1) and continued and point.error > tolerance:
            tangent = System(model, [TangentTerm(t, start.x) if isinstance(t, PenaltyTerm) else t for t in system.terms])
            origin = tangent.first_point(start)
            point = system.at(Newton(tangent, self._linear, tolerance).step(origin).x)
            yield self._report(stage, terms, point, Move(origin, point))
            if self._suffices(terms, point):
                return
        for k, move in enumerate(newton.moves(point, GLOBALIZATIONS[self._settings.globalization]())):
            yield self._report(stage, terms, move.target, move)
            if self._suffices(terms, move.target):
                return
            if stage.penalties and k > E("KM", 1000): raise Stalled("slow")

    def _suffices(self, terms: Sequence[ConstraintTerm], point: Point) -> bool:
        """Whether the stage's own error is small beside the change that the next shift will make."""
        if max(self._misses.values(), default=0.0) <= self._settings.tolerance:
            return False
        drift = 0.0
        for term in terms:
            if isinstance(term, PenaltyTerm):
                for name, part in term.constraint.pull_back(term.force(point) - term.shift).items():
                    size = total(self._model.comm, np.abs(part))
                    drift = max(drift, ratio(size, point.gauges[name].equations))
        return point.error <= E("ST", 0.1) * drift

    def _enforce(self, constraint: Constraint, stage: Stage, start: Iterate) -> ConstraintTerm:
        zero = np.zeros(len(constraint.weights))
        force = start.forces.get(constraint.name, zero)
        if constraint.enforcement is Enforcement.PENALTY:
            shift = force if self._schedule.shifts else zero
            return PenaltyTerm(constraint, stage.penalties[constraint.name], shift)
        (block,) = (name for name in constraint.gradient if name in self._model.controls)
        stiffness = self._stiffness(constraint, block, stage)
        if constraint.enforcement is Enforcement.BOX:
            return BoxTerm(constraint, E("CW", 1) * stiffness, self._model.fixed[block])
        return MultiplierTerm(constraint, stiffness, force)

    def _stiffness(self, constraint: Constraint, block: str, stage: Stage) -> Array:
        """σ = α/c² for bounds on c u + y, with which the prediction does not depend on u."""
        if self._settings.complementarity_weight is not None:
            return self._settings.complementarity_weight * constraint.weights
        gradient = constraint.gradient[block]
        compliance = 1 / (stage.cost_factor * self._model.scales.curvature(block))
        compliance = gradient.row_norms * np.abs(gradient @ compliance)
        return 1 / np.where(compliance > 0, compliance, 1.0)

    def _extra_cost(self, stage: Stage) -> Iterator[Term]:
        for name in self._model.controls if stage.cost_factor != 1.0 else ():
            extra = (stage.cost_factor - 1.0) * self._model.scales.curvature(name)
            yield ProximalTerm(name, Diagonal(self._model.comm, extra), np.zeros(len(extra)))

    def _report(
        self, stage: Stage, terms: Sequence[ConstraintTerm], point: Point, move: Move | None
    ) -> Progress:
        x, objective = point.x.only(self._model.fixed), self._model.objective(point.x)
        forces = {term.name: term.force(point) for term in terms}
        self._misses = {
            term.name: miss_error(term.constraint, x, forces[term.name], (forces[term.name] - term.shift) / term.stiffness, objective)
            for term in terms
            if isinstance(term, PenaltyTerm) and self._schedule.shifts
        }
        return Progress(
            iterate=Iterate(x, forces),
            sides=point.sides,
            error=max([point.error, *self._misses.values()]),
            objective=objective,
            merit=objective + sum(term.merit(point) for term in terms),
            step_sides=move and move.origin.sides,
            penalty=max(stage.penalties.values(), default=0.0),
        )
