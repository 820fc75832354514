"""Path following: Newton's method on one stage after another, until the problem itself is solved."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.solver import LinearSolveError, LinearSolver
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import count, largest, total
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.globalization import Ascent, FullSteps, LineSearch, Watchdog
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Globalization, Move, Newton, Stalled
from pdeopt.solvers.schedule import Schedule, Stage, E
from pdeopt.solvers.system import Point, System, Term
from pdeopt.solvers.terms import BoxTerm, ConstraintTerm, MultiplierTerm, PenaltyTerm, ProximalTerm

GLOBALIZATIONS: dict[str, Callable[[], Globalization]] = {
    "auto": Watchdog,
    "none": FullSteps,
    "ascent": Ascent,
    "line-search": LineSearch,
}


@dataclass(frozen=True)
class Settings:
    """How to follow the path. See `pdeopt.solve` for their meaning."""

    tolerance: float
    globalization: str = "auto"
    complementarity_weight: float | None = None
    continuation: Sequence[float] | None = None
    penalties: Sequence[float] | None = None
    lifting: bool = False


@dataclass(frozen=True)
class Progress:
    """Where the path has got to.

    Attributes:
        move: The Newton step that led here, if one did.
        gaps: How far each penalized constraint is from holding, relatively.
    """

    stage: Stage
    terms: Sequence[ConstraintTerm]
    point: Point
    move: Move | None
    gaps: dict[str, float]

    @property
    def error(self) -> float:
        """The optimality residual."""
        return max([self.point.error, *self.gaps.values()])


class Path:
    """Solves one model. All methods are collective."""

    def __init__(self, model: Model, linear: LinearSolver, settings: Settings) -> None:
        self._model, self._linear, self._settings = model, linear, settings
        self._schedule = Schedule(model, settings.penalties, settings.continuation)

    def follow(self, start: Iterate, *, warm: bool) -> Iterator[Progress]:
        """Report the start of each stage and each step. The last report is a solution."""
        settings, schedule = self._settings, self._schedule
        self._centre = start.x
        stage = schedule.first(start, warm=warm)
        if settings.globalization == "line-search":
            stage = schedule.relaxed(stage)
        while True:
            try:
                for progress in self._solve_stage(stage, start):
                    yield progress
            except (Stalled, LinearSolveError):
                if stage.relaxed or settings.globalization != "auto":
                    raise
                stage = schedule.relaxed(stage)
                continue
            if schedule.is_last(stage) and progress.error <= settings.tolerance:
                return
            start = self.iterate(progress)
            stage = schedule.after(stage, progress.gaps, settings.tolerance)
            if any(schedule.excess(stage, name) > 1e14 for name in stage.penalties):
                raise Stalled("the penalties grow without end")

    def iterate(self, progress: Progress) -> Iterate:
        """The model's unknowns and the constraints' forces."""
        forces = {term.name: term.force(progress.point) for term in progress.terms}
        return Iterate(progress.point.x.only(self._model.fixed), forces)

    def _solve_stage(self, stage: Stage, start: Iterate) -> Iterator[Progress]:
        model, tolerance = self._model, self._settings.tolerance
        terms = [self._enforce(constraint, stage, start) for constraint in model.constraints]
        system = System(model, [*terms, *self._regularization(stage)])
        point = system.first_point(start)
        yield Progress(stage, terms, point, None, self._gaps(terms, point))
        kind = "line-search" if stage.relaxed else self._settings.globalization
        newton = Newton(system, self._linear, tolerance)
        for move in newton.moves(point, GLOBALIZATIONS[kind]()):
            point = move.target
            progress = Progress(stage, terms, point, move, self._gaps(terms, point))
            yield progress
            if self._suffices(progress, system):
                return

    def _suffices(self, progress: Progress, system: System) -> bool:
        """Whether a stage that is not the last has been solved well enough to move on."""
        point = progress.point
        if progress.stage.cost_factor != 1.0 and self._settings.continuation is None:
            return point.error < E("CT", 0.1)
        if max(progress.gaps.values(), default=0.0) <= self._settings.tolerance or not self._schedule.shifts:
            return False
        if E("SM", 0):
            return point.error <= E("ST", 0.1) * max(progress.gaps.values())
        drift = 0.0
        for term in progress.terms:
            if isinstance(term, PenaltyTerm):
                for name, part in term.constraint.pull_back(term.force(point) - term.shift).items():
                    drift = max(drift, ratio(total(system.comm, np.abs(part)), point.gauges[name].equations))
        return point.error <= E("ST", 0.1) * drift

    def _enforce(self, constraint: Constraint, stage: Stage, start: Iterate) -> ConstraintTerm:
        force = start.forces.get(constraint.name, np.zeros(len(constraint.weights)))
        if constraint.name in stage.penalties:
            shift = 0 * force if self._schedule.is_prescribed(constraint.name) else force
            return PenaltyTerm(constraint, stage.penalties[constraint.name], shift)
        (block,) = (name for name in constraint.gradient if name in self._model.controls)
        curvature = stage.cost_factor * self._model.scales.curvature(block)
        # σ = α/c² for the bounds on c u + y, which makes the prediction independent of u.
        compliance = constraint.gradient[block].row_norms * (constraint.magnitudes[block].T @ (1 / curvature))
        stiffness = 1 / np.where(compliance > 0, compliance, 1.0)
        if self._settings.complementarity_weight is not None:
            stiffness = self._settings.complementarity_weight * constraint.weights
        if constraint.enforcement is Enforcement.BOX:
            return BoxTerm(constraint, E("CW", 1) * stiffness, self._model.fixed[block])
        return MultiplierTerm(constraint, stiffness, force)

    def _regularization(self, stage: Stage) -> Iterator[Term]:
        model = self._model
        for name in model.controls:
            if count(model.comm, damping := model.scales.damping(name)):
                yield ProximalTerm(name, Diagonal(model.comm, damping), None)
            if stage.cost_factor != 1.0:
                extra = (stage.cost_factor - 1.0) * model.scales.curvature(name)
                yield ProximalTerm(name, Diagonal(model.comm, extra), 0 * self._centre[name])

    def _gaps(self, terms: Sequence[ConstraintTerm], point: Point) -> dict[str, float]:
        comm, gaps = self._model.comm, {}
        for term in terms:
            if isinstance(term, PenaltyTerm) and not self._schedule.is_prescribed(term.name):
                constraint, force = term.constraint, term.force(point)
                miss = constraint.norms((force - term.shift) / term.stiffness)
                values = constraint.norms(constraint.value(point.x))
                forces = constraint.norms(force)
                reach = largest(comm, values)
                at_bound = largest(comm, values[forces > 0])
                scale = at_bound if at_bound > 1e-4 * reach else reach
                work = total(comm, forces * miss)
                objective = abs(self._model.objective(point.x)) + 1e-6 * scale * total(comm, forces)
                gaps[term.name] = max(ratio(largest(comm, miss), scale), ratio(work, objective))
        return gaps
