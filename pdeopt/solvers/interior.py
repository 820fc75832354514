"""Following the central path, for the problems on which active sets fail.

With a tiny control cost and many dependent constraints, Newton's step is blind to the constraints
that it is about to violate. Full steps then cycle, and a line search admits a few constraints per
step. Mehrotra's predictor-corrector method sees all of them, and takes some twenty steps.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.solver import LinearSolver
from pdeopt.parallel import count, largest, total
from pdeopt.solvers.barriers import Barrier, Step, barriers_of
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Newton, Stalled
from pdeopt.solvers.progress import (
    Progress,
    check_feasible,
    energy_scale,
    natural_margin,
)
from pdeopt.solvers.system import Point, System
from pdeopt.solvers.terms import ConstraintTerm, damping, exact_term

_TO_BOUNDARY = 0.99
_MAX_STEPS = 100


def follow_central_path(
    model: Model, x: BlockVector, linear: LinearSolver, tolerance: float
) -> Iterator[Progress]:
    """Report each step from x. The last report is a solution. Collective."""
    comm, energy = model.comm, energy_scale(model, x)
    # Measured from x alone, a better start would ask for a smaller gap, in the end below rounding.
    span = max(energy, energy_scale(model, x.times(model.fixed)))
    barriers: list[Barrier] = []
    # An equality has no inside.
    equalities = [exact_term(model, c, 0 * c.weights) for c in model.constraints if _is_equality(c)]
    for constraint in (c for c in model.constraints if not _is_equality(c)):
        margin = max(
            natural_margin(model, constraint, energy), largest(comm, constraint.violation(x))
        )
        barriers += barriers_of(constraint, x, margin)
    pairs = max(total(comm, [len(barrier.slack) for barrier in barriers]), 1.0)
    for barrier in barriers:
        barrier.start(x, 10 * energy / pairs)

    newton = Newton(System(model, [*barriers, *equalities, *damping(model)]), linear, tolerance)
    first = point = newton.system.first_point(Iterate(x))
    smooth = System(model, [*equalities, *damping(model)])
    for _ in range(_MAX_STEPS):
        gap = sum(barrier.gap() for barrier in barriers)
        steps = _Steps(newton, barriers, point, smooth.jacobian(point.x))
        _, affine, length = steps.towards(0.0, [None] * len(barriers))
        remaining = sum(b.gap(step, length) for b, step in zip(barriers, affine, strict=True))
        # A gap far below the tolerance would only spoil the linear systems.
        least = 0.1 * tolerance * _stake(model.objective(point.x.only(x)), span)
        centre = max(ratio(remaining, gap - remaining) ** 3 * gap, least) / pairs
        change, corrected, length = steps.towards(centre, affine)

        for barrier, step in zip(barriers, corrected, strict=True):
            barrier.advance(step, length)
        point = newton.system.at(point.x + length * change)
        progress = _report(newton, barriers, equalities, point, span, length)
        yield progress
        if progress.error <= tolerance:
            return
        if not np.isfinite(progress.error):
            break
        if _bounds_the_optimum(comm, point, first):
            check_feasible(progress, energy)
    raise Stalled("neither active sets nor interior points make progress")


def _is_equality(constraint: Constraint) -> bool:
    bounds = constraint.admissible
    if constraint.enforcement is not Enforcement.BORDER or not isinstance(bounds, Interval):
        return False
    return not count(constraint.comm, bounds.lower < bounds.upper)


def _bounds_the_optimum(comm: MPI.Comm, point: Point, first: Point) -> bool:
    """Whether the Lagrangian is near its minimum: each block is solved, or no worse than first."""

    def unbalanced(at: Point, name: str) -> float:
        return total(comm, np.abs(at.predictions[name].residual))

    return all(
        unbalanced(point, name) <= max(1e-2 * gauge.equations, unbalanced(first, name))
        for name, gauge in point.gauges.items()
    )


class _Steps:
    """The Newton steps from one point, which share their matrix."""

    def __init__(
        self, newton: Newton, barriers: Sequence[Barrier], point: Point, smooth: BlockMatrix
    ) -> None:
        self._linear, self._barriers, self._without_barriers = newton.linear, barriers, smooth
        _, self._rhs = newton.prepare(point, newton.system.jacobian(point.x))
        self._reduction = float(np.clip(1e-3 * point.error, 1e-6, 1e-3))

    def towards(
        self, centre: float, predictors: Sequence[Step | None]
    ) -> tuple[BlockVector, list[Step], float]:
        """The step towards a point of the central path, and how much of it stays inside."""
        pairs, rhs = list(zip(self._barriers, predictors, strict=True)), self._rhs
        for barrier, predictor in pairs:
            rhs -= barrier.pull_back(barrier.step(None, centre, predictor))
        change = self._linear.solve(rhs, self._reduction)
        steps = [barrier.step(change, centre, predictor) for barrier, predictor in pairs]
        if centre:
            change, steps = self._refined(change, steps)
        limits = [b.inverse_reach(step) for b, step in zip(self._barriers, steps, strict=True)]
        return change, steps, _TO_BOUNDARY / max([*limits, _TO_BOUNDARY])

    def _refined(self, change: BlockVector, steps: list[Step]) -> tuple[BlockVector, list[Step]]:
        """A second pass, since stiff barriers magnify the step's errors into large forces.

        Its residual comes from the duals themselves: the matrix would round differently.
        """
        pairs = list(zip(self._barriers, steps, strict=True))
        rest = self._rhs - self._without_barriers @ change
        for barrier, step in pairs:
            rest -= barrier.pull_back(step) + barrier.own_rows(change)
        further = self._linear.solve(rest, self._reduction)
        return change + further, [barrier.corrected(step, further) for barrier, step in pairs]


def _stake(objective: float, span: float) -> float:
    """What the duality gap is measured against, given the `span` of the objective's values."""
    return min(abs(objective), span) + 1e-6 * span


def _report(
    newton: Newton,
    barriers: Sequence[Barrier],
    equalities: Sequence[ConstraintTerm],
    point: Point,
    span: float,
    length: float,
) -> Progress:
    x = point.x.only(newton.system.model.fixed)
    objective = newton.system.model.objective(x)
    gap = sum(barrier.gap() for barrier in barriers)
    errors = [point.error, ratio(gap, _stake(objective, span))]
    errors += [barrier.error(x, objective) for barrier in barriers]
    sides = {barrier.constraint.name: barrier.active() for barrier in barriers}
    forces = {barrier.constraint.name: barrier.force for barrier in barriers}
    sides |= point.sides
    forces |= {term.name: term.force(point) for term in equalities}
    shares = [b.dual_value(x) for b in barriers] + [term.merit(point) for term in equalities]
    return Progress(
        iterate=Iterate(x, forces),
        sides=sides,
        error=max(errors),
        objective=objective,
        merit=objective + sum(shares),
        step_sides=sides,
        step_length=length,
        phase="interior-point",
        tangent=(newton, point),
    )
