"""Following the central path, for the problems on which active sets fail.

With a tiny control cost and many dependent constraints, Newton's step is blind to the constraints
that it is about to violate. Full steps then cycle, and a line search admits a few constraints per
step. Mehrotra's predictor-corrector method sees all of them, and takes some twenty steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.solver import LinearSolver
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers import cones
from pdeopt.solvers.conditions import Sides, ratio
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Newton, Stalled
from pdeopt.solvers.progress import (
    Progress,
    check_feasible,
    energy_scale,
    miss_error,
    natural_margin,
)
from pdeopt.solvers.system import Point, System, Term
from pdeopt.solvers.terms import damping

_TO_BOUNDARY = 0.99
_MAX_STEPS = 100


@dataclass(frozen=True)
class _Step:
    """The changes of one constraint's slacks and duals."""

    slack: Array
    dual: Array


class _Barrier(Term):
    """A constraint as slacks s = E(Gx + offset) + h in cones, with duals z and force μ = -Eᵀz."""

    def __init__(self, constraint: Constraint, x: BlockVector, margin: float) -> None:
        self.constraint = constraint
        self._map, self._shift = constraint.admissible.as_cones()
        self.margin = margin
        slack = self._slack_at(x)
        # Carried along, since recomputing it would feed rounding errors to the stiff barrier.
        self._defect = -np.maximum(margin - cones.depth(slack), 0)[:, None] * cones.identity(slack)
        self.slack = slack - self._defect
        self.dual = cones.quotient(cones.identity(slack), self.slack)

    @property
    def force(self) -> Array:
        return np.asarray(-(self._map.T @ self.dual.ravel()))

    def residual(self, x: BlockVector) -> BlockVector:
        return self.constraint.pull_back(self.force)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        self._scaling = cones.Scaling(self.slack, self.dual)
        self._scaled = self._scaling.apply(self.dual)
        return self.constraint.hessian(self._map.T @ self._scaling.inverse_square() @ self._map)

    def step(self, change: BlockVector | None, centre: float, predictor: _Step | None) -> _Step:
        """The Newton step towards s ∘ z = centre, given the change of the unknowns."""
        scaling, target = self._scaling, centre * cones.identity(self.slack)
        if predictor is not None:
            target = target - cones.product(
                scaling.solve(predictor.slack), scaling.apply(predictor.dual)
            )
        slack = self._defect
        if change is not None:
            slack = slack + self._slack_change(change)
        dual = (
            scaling.solve(cones.quotient(target, self._scaled) - scaling.solve(slack)) - self.dual
        )
        return _Step(slack, dual)

    def corrected(self, step: _Step, change: BlockVector) -> _Step:
        """The step with a further change of the unknowns."""
        slack = self._slack_change(change)
        dual = self._scaling.solve(self._scaling.solve(slack))
        return _Step(step.slack + slack, step.dual - dual)

    def advance(self, step: _Step, length: float) -> None:
        self.slack = self.slack + length * step.slack
        self.dual = self.dual + length * step.dual
        self._defect = (1 - length) * self._defect

    def pull_back(self, step: _Step) -> BlockVector:
        return self.constraint.pull_back(-(self._map.T @ step.dual.ravel()))

    def inverse_reach(self, step: _Step) -> float:
        pairs = ((self.slack, step.slack), (self.dual, step.dual))
        return largest(self.constraint.comm, [cones.inverse_reach(*pair) for pair in pairs])

    def gap(self, step: _Step | None = None, length: float = 0.0) -> float:
        slack, dual = self.slack, self.dual
        if step is not None:
            slack, dual = slack + length * step.slack, dual + length * step.dual
        return total(self.constraint.comm, slack * dual)

    def miss(self, x: BlockVector) -> Array:
        """By how much the constraint's values differ from what the slacks stand for."""
        return np.asarray(abs(self._map.T) @ np.abs(self._slack_at(x) - self.slack).ravel())

    def dual_value(self, x: BlockVector) -> float:
        """The constraint's share of the Lagrangian."""
        return -total(self.constraint.comm, self.dual * self._slack_at(x))

    def active(self) -> Sides:
        """Where the slack is nearer to zero than the dual, each on its own scale."""
        strongest = largest(self.constraint.comm, self.dual)
        tight = cones.depth(self.slack) * strongest < self.margin * self.dual[:, 0] * 1e-2
        force = -(self._map.T @ (self.dual * tight[:, None]).ravel())
        signs = force if self.constraint.admissible.width == 1 else self.constraint.norms(force)
        return np.sign(signs).astype(np.int8)

    def _slack_change(self, change: BlockVector) -> Array:
        values = self._map @ self.constraint.derivative(change)
        return np.asarray(values.reshape(self._shift.shape))

    def _slack_at(self, x: BlockVector) -> Array:
        values = self._map @ self.constraint.value(x)
        return np.asarray(values.reshape(self._shift.shape) + self._shift)


def follow_central_path(
    model: Model, x: BlockVector, linear: LinearSolver, tolerance: float
) -> Iterator[Progress]:
    """Report each step from x. The last report is a solution. Collective."""
    comm, energy = model.comm, energy_scale(model, x)
    # Measured from x alone, a better start would ask for a smaller gap, in the end below rounding.
    span = max(energy, energy_scale(model, x.times(model.fixed)))
    barriers = []
    for constraint in model.constraints:
        margin = max(
            natural_margin(model, constraint, energy), largest(comm, constraint.violation(x))
        )
        barriers.append(_Barrier(constraint, x, margin))
    pairs = max(total(comm, [len(barrier.slack) for barrier in barriers]), 1.0)
    for barrier in barriers:
        barrier.dual *= 10 * energy / pairs

    newton = Newton(System(model, [*barriers, *damping(model)]), linear, tolerance)
    point = newton.system.at(x)
    for _ in range(_MAX_STEPS):
        gap = sum(barrier.gap() for barrier in barriers)
        steps = _Steps(newton, barriers, point)
        _, affine, length = steps.towards(0.0, [None] * len(barriers))
        remaining = sum(b.gap(step, length) for b, step in zip(barriers, affine, strict=True))
        # A gap far below the tolerance would only spoil the linear systems.
        least = 0.1 * tolerance * _stake(model.objective(x), span)
        centre = max(ratio(remaining, gap - remaining) ** 3 * gap, least) / pairs
        change, corrected, length = steps.towards(centre, affine)

        x += length * change
        for barrier, step in zip(barriers, corrected, strict=True):
            barrier.advance(step, length)
        point = newton.system.at(x)
        progress = _report(newton, barriers, point, span, length)
        yield progress
        if progress.error <= tolerance:
            return
        if not np.isfinite(progress.error):
            break
        if point.error < 1e-2:
            check_feasible(progress, energy)
    raise Stalled("neither active sets nor interior points make progress")


class _Steps:
    """The Newton steps from one point, which share their matrix."""

    def __init__(self, newton: Newton, barriers: Sequence[_Barrier], point: Point) -> None:
        self._linear, self._barriers = newton.linear, barriers
        model = newton.system.model
        self._without_barriers = System(model, list(damping(model))).jacobian(point.x)
        _, self._rhs = newton.prepare(point, newton.system.jacobian(point.x))
        self._reduction = float(np.clip(1e-3 * point.error, 1e-6, 1e-3))

    def towards(
        self, centre: float, predictors: Sequence[_Step | None]
    ) -> tuple[BlockVector, list[_Step], float]:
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

    def _refined(self, change: BlockVector, steps: list[_Step]) -> tuple[BlockVector, list[_Step]]:
        """A second pass, since stiff barriers magnify the step's errors into large forces.

        Its residual comes from the duals themselves: the matrix would round differently.
        """
        pairs = list(zip(self._barriers, steps, strict=True))
        rest = self._rhs - self._without_barriers @ change
        for barrier, step in pairs:
            rest -= barrier.pull_back(step)
        further = self._linear.solve(rest, self._reduction)
        return change + further, [barrier.corrected(step, further) for barrier, step in pairs]


def _stake(objective: float, span: float) -> float:
    """What the duality gap is measured against, given the `span` of the objective's values."""
    return min(abs(objective), span) + 1e-6 * span


def _report(
    newton: Newton, barriers: Sequence[_Barrier], point: Point, span: float, length: float
) -> Progress:
    x = point.x
    objective = newton.system.model.objective(x)
    gap = sum(barrier.gap() for barrier in barriers)
    errors = [point.error, ratio(gap, _stake(objective, span))]
    errors += [
        miss_error(b.constraint, x, b.force, b.miss(x), objective, b.margin) for b in barriers
    ]
    sides = {barrier.constraint.name: barrier.active() for barrier in barriers}
    return Progress(
        iterate=Iterate(x, {barrier.constraint.name: barrier.force for barrier in barriers}),
        sides=sides,
        error=max(errors),
        objective=objective,
        merit=objective + sum(barrier.dual_value(x) for barrier in barriers),
        step_sides=sides,
        step_length=length,
        phase="interior-point",
        tangent=(newton, point),
    )
