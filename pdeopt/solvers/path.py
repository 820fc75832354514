"""Path following: Newton's method on one stage after another, until the problem itself is solved.

Constraints that cannot be enforced exactly get the Moreau-Yosida regularization of Hintermüller and
Kunisch, SIAM J. Optim. 20 (2009), shifted by the multiplier as in an augmented Lagrangian method.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.solver import LinearSolver
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import total
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval
from pdeopt.solvers.duality import duality_error, objective_range
from pdeopt.solvers.globalization import GLOBALIZATIONS
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Move, Newton
from pdeopt.solvers.penalty import PenaltyTerm, TangentTerm
from pdeopt.solvers.progress import (
    Progress,
    check_feasible,
    energy_scale,
    miss_error,
    natural_margin,
)
from pdeopt.solvers.schedule import Schedule, Stage
from pdeopt.solvers.starts import Lifting
from pdeopt.solvers.system import Point, System, Term
from pdeopt.solvers.terms import ConstraintTerm, ProximalTerm, damping, exact_term

# A stage ends once its own error is this fraction of what the next shift will add.
_STAGE_ACCURACY = 0.1


@dataclass(frozen=True)
class Settings:
    """How to follow the path. See `pdeopt.solve` for their meaning."""

    tolerance: float
    globalization: str = "auto"
    complementarity_weight: float | None = None
    continuation: Sequence[float] = ()
    penalties: Sequence[float] | None = None
    lifting: bool = False
    is_patient: bool = False

    @property
    def chooses_method(self) -> bool:
        """Whether nothing asks for active sets to go on for as long as they can."""
        papers = (self.complementarity_weight, self.penalties)
        return all(p is None for p in papers) and not (
            len(self.continuation) or self.lifting or self.is_patient
        )

    @property
    def is_least_squares(self) -> bool:
        """Whether that method takes the steps."""
        return self.globalization == "least-squares"


def follow_path(
    model: Model, start: Iterate, linear: LinearSolver, settings: Settings
) -> Iterator[Progress]:
    """Report the start of each stage, and each step. The last report is a solution. Collective."""
    penalized = [c for c in model.constraints if c.enforcement is Enforcement.PENALTY]
    if settings.is_least_squares:  # It copes with multipliers that are not unique.
        penalized = [c for c in penalized if not isinstance(c.admissible, Interval)]
    ranges = {c.name: model.scales.penalty_range(c) for c in penalized}
    schedule = Schedule(ranges, settings.penalties, settings.continuation)
    energy = energy_scale(model, start.x) if schedule.shifts else 0.0
    margins = {c.name: natural_margin(model, c, energy) for c in penalized if schedule.shifts}
    stage, is_continued = schedule.first(start), False
    while True:
        solver = _StageSolver(model, stage, start, linear, settings, margins)
        for progress in solver.steps(is_continued=is_continued):
            yield progress
        if progress.error <= settings.tolerance and not schedule.has_prescribed_stages:
            return
        if schedule.shifts:
            check_feasible(progress, energy)
        start, is_continued = progress.iterate, schedule.shifts
        stage = schedule.after(stage, solver.misses, settings.tolerance)


def optimality_error(
    model: Model, iterate: Iterate, linear: LinearSolver, penalty: float | None = None
) -> float:
    """How far an iterate is from solving the problem, or the one with this penalty. Collective."""
    # A stiff penalty would magnify a violation that is within the tolerance into a large force.
    softest = {c.name: min(model.scales.penalty_range(c)) for c in model.constraints}
    settings = Settings(0.0, penalties=None if penalty is None else [penalty])
    error = next(follow_path(model, replace(iterate, penalties=softest), linear, settings)).error
    if penalty is None:  # The end of the central path shows its optimality by its duality gap.
        error = min(error, duality_error(model, iterate, objective_range(model, iterate.x))[0])
    return error


class _StageSolver:
    """Newton's method on one stage.

    Args:
        margins: The natural margin of each constraint whose penalty is shifted.

    Attributes:
        misses: For each shifted penalty, how far its constraint is from holding.
    """

    def __init__(
        self,
        model: Model,
        stage: Stage,
        start: Iterate,
        linear: LinearSolver,
        settings: Settings,
        margins: Mapping[str, float],
    ) -> None:
        self._model, self._stage, self._start, self._settings = model, stage, start, settings
        self._margins = margins
        self._terms = [self._enforce(constraint) for constraint in model.constraints]
        self._shifted = [
            term for term in self._terms if isinstance(term, PenaltyTerm) and term.name in margins
        ]
        system = System(model, [*self._terms, *damping(model), *self._extra_cost()])
        self._newton = Newton(system, linear, settings.tolerance)
        self.misses: dict[str, float] = {}

    def steps(self, *, is_continued: bool) -> Iterator[Progress]:
        point = self._newton.system.first_point(self._start)
        yield self._report(point, None)
        if self._start.penalties and self._suffices(point):  # It resumes where a stage ended.
            return
        moves = self._moves(point, is_continued)
        del point  # A generator would keep its arrays for the whole stage.
        for move in moves:
            yield self._report(move.target, move)
            if self._suffices(move.target):
                return

    def _moves(self, point: Point, is_continued: bool) -> Iterator[Move]:
        newton, system = self._newton, self._newton.system
        if is_continued and point.error > newton.tolerance:
            terms = [
                TangentTerm(t, point.x) if isinstance(t, PenaltyTerm) else t for t in system.terms
            ]
            tangent = Newton(System(self._model, terms), newton.linear, newton.tolerance)
            origin = tangent.system.at(point.x)
            point = system.at(tangent.step(origin).x)
            yield Move(origin.sides, point)
            del origin
        globalization = GLOBALIZATIONS[self._settings.globalization]()
        moves = newton.moves(
            point, Lifting(globalization) if self._settings.lifting else globalization
        )
        del point
        yield from moves

    def _suffices(self, point: Point) -> bool:
        if max(self.misses.values(), default=0.0) <= self._settings.tolerance:
            return False
        drifts = [
            ratio(total(self._model.comm, np.abs(change)), point.gauges[name].equations)
            for term in self._shifted
            for name, change in term.constraint.pull_back(term.force(point) - term.shift).items()
        ]
        return point.error <= _STAGE_ACCURACY * max(drifts)

    def _enforce(self, constraint: Constraint) -> ConstraintTerm:
        zero = np.zeros(len(constraint.weights))
        force = self._start.forces.get(constraint.name, zero)
        if constraint.name in self._stage.penalties:
            penalty = self._stage.penalties[constraint.name]
            shift = force if constraint.name in self._margins else zero
            return PenaltyTerm(constraint, penalty * constraint.weights, shift)
        weight = self._settings.complementarity_weight
        return exact_term(self._model, constraint, force, weight, self._stage.cost_factor)

    def _extra_cost(self) -> Iterator[Term]:
        for name in self._model.controls if self._stage.cost_factor != 1.0 else ():
            extra = (self._stage.cost_factor - 1.0) * self._model.scales.curvature(name)
            yield ProximalTerm(name, Diagonal(self._model.comm, extra), np.zeros(len(extra)))

    def _report(self, point: Point, move: Move | None) -> Progress:
        x = point.x.only(self._model.fixed)
        objective = self._model.objective(x)
        forces = {term.name: term.force(point) for term in self._terms}
        for term in self._shifted:
            miss = (forces[term.name] - term.shift) / term.stiffness
            self.misses[term.name] = miss_error(
                term.constraint, x, forces[term.name], miss, objective, self._margins[term.name]
            )
        shifts = {term.name: term.shift for term in self._shifted}
        return Progress(
            iterate=Iterate(x, forces),
            sides=point.sides,
            error=max([point.error, *self.misses.values()]),
            objective=objective,
            merit=objective + sum(term.merit(point) for term in self._terms),
            step_sides=None if move is None else move.sides,
            step_length=1.0 if move is None else move.length,
            own_iterations=0 if move is None else move.own_iterations,
            phase="least-squares" if self._settings.is_least_squares else "active-set",
            penalty=max(self._stage.penalties.values(), default=0.0),
            tangent=(self._newton, point),
            restart=Iterate(x, forces | shifts, self._stage.penalties),
        )
