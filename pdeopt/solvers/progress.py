"""What a solver reports, and the measures that all solvers judge an iterate by."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.conditions import Sides, ratio
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.newton import Newton
from pdeopt.solvers.system import Point

_INFEASIBLE = 1e7
# The tolerance has a margin for the objective's sake, which a violation or a gap does not need.
MEASURED_ERROR_WEIGHT = 0.2


class Infeasible(Exception):  # noqa: N818
    """The constraints cannot all hold. Raised on every rank."""


@dataclass(frozen=True, kw_only=True)
class Progress:
    """An iterate and its quality.

    Attributes:
        sides: The active set of each constraint.
        error: The optimality residual.
        merit: The augmented Lagrangian.
        step_sides: The active sets of the step that led here, or None if there was no step.
        penalty: The largest γ.
        own_iterations: Krylov iterations that the linear solver does not know of.
        tangent: What gives the Newton matrix at the iterate.
        restart: The start with which an unfinished solve goes on, if it is not the iterate.
        handover: The point of the central path from which a finer mesh should go on.
    """

    iterate: Iterate
    sides: Mapping[str, Sides]
    error: float
    objective: float
    merit: float
    step_sides: Mapping[str, Sides] | None = None
    step_length: float = 1.0
    penalty: float = 0.0
    own_iterations: int = 0
    phase: str = "active-set"
    tangent: tuple[Newton, Point] | None = None
    restart: Iterate | None = None
    handover: Iterate | None = None

    @classmethod
    def unsolved(cls, model: Model, start: Iterate) -> "Progress":
        """The report on a start that nothing is known of."""
        forces = {c.name: np.zeros(len(c.weights)) for c in model.constraints}
        sides = {c.name: c.admissible.sides(c.value(start.x)) for c in model.constraints}
        objective = model.objective(start.x)
        iterate = Iterate(start.x, forces)
        return cls(iterate=iterate, sides=sides, error=1.0, objective=objective, merit=objective)


def miss_error(
    constraint: Constraint,
    x: BlockVector,
    force: Array,
    miss: Array,
    objective: float,
    margin: float,
) -> float:
    """How much it matters that the constraint's values are off by `miss`. Collective.

    That is the larger of the miss relative to the active bounds, and of its first-order effect
    on the objective. Bounds of zero have no size, and borrow that of the values or of the
    `natural_margin`.
    """
    comm, values = constraint.comm, constraint.value(x)
    bounds, forces, misses = map(
        constraint.norms, (constraint.admissible.project(values), force, miss)
    )
    reach = largest(comm, values)
    scale = largest(comm, bounds[forces > 1e-6 * largest(comm, forces)])
    if scale <= 1e-4 * reach:
        scale = max(reach, 1e-3 * margin)
    if constraint.enforcement is Enforcement.BORDER:  # The terms of an integral may cancel.
        scale = max(scale, 1e-3 * largest(comm, constraint.terms(x)))
    stake = abs(objective) + 1e-6 * scale * total(comm, forces)
    violation = ratio(MEASURED_ERROR_WEIGHT * largest(comm, misses), scale)
    return max(violation, ratio(total(comm, forces * misses), stake))


def energy_scale(model: Model, x: BlockVector) -> float:
    """A rough size of the objective's change from x to the solution. Collective."""
    residual, energy = model.residual(x), 0.0
    for name in model.controls:
        curvature = model.scales.curvature(name) * model.scales.coupling(name)
        energy += total(model.comm, residual[name] ** 2 / curvature * ~model.fixed[name])
    for constraint in model.constraints:
        violation = constraint.excess(constraint.value(x))
        penalty = model.scales.penalty_range(constraint)[0]
        energy += penalty * total(model.comm, constraint.weights * violation**2)
    return energy or abs(model.objective(x)) or 1.0


def natural_margin(model: Model, constraint: Constraint, energy: float) -> float:
    """The smooth change of a constraint's values that costs this much energy. Collective."""
    stiffness = model.scales.penalty_range(constraint)[0] * total(model.comm, constraint.weights)
    return float(np.sqrt(energy / stiffness))


def check_feasible(progress: Progress, energy: float) -> None:
    """Raise `Infeasible` if the Lagrangian, a lower bound of the optimum, is out of reach."""
    if progress.merit - progress.objective > _INFEASIBLE * (abs(progress.objective) + energy):
        raise Infeasible
