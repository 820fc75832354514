"""Estimated sizes of the objective and of constraints, which steer the methods. Collective."""

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import ratio

# The solvers' tolerance is a tenth of the user's, since a residual only estimates the objective's
# error. A violation or a duality gap is that error itself, and keeps a margin of two.
MEASURED_ERROR_WEIGHT = 0.2


def objective_change(model: Model, x: BlockVector) -> float:
    """Roughly how much the objective changes from x to the solution.

    That is gᵀ H⁻¹ g for the reduced gradient g and a diagonal H in place of the reduced Hessian,
    plus the cost γ‖violation‖² of removing each constraint's violation.
    """
    residual, change = model.residual(x), 0.0
    for name in model.controls:
        hessian = model.scales.curvature(name) * model.scales.coupling(name)
        change += total(model.comm, residual[name] ** 2 / hessian * ~model.fixed[name])
    for constraint in model.constraints:
        violation = constraint.excess(constraint.value(x))
        penalty = model.scales.penalty_range(constraint)[0]
        change += penalty * total(model.comm, constraint.weights * violation**2)
    return change or abs(model.objective(x)) or 1.0


def objective_range(model: Model, x: BlockVector) -> float:
    """Roughly how far the objective falls to its minimum, from x or from zero."""
    # Measured from x alone, a better start would ask for a smaller gap, in the end below rounding.
    return max(objective_change(model, x), objective_change(model, x.times(model.fixed)))


def typical_change(model: Model, constraint: Constraint, objective_change: float) -> float:
    """The smooth change δ of a constraint's values that costs this much: γ δ² |Ω|."""
    penalty = model.scales.penalty_range(constraint)[0]
    return float(np.sqrt(objective_change / (penalty * total(model.comm, constraint.weights))))


def constraint_error(
    constraint: Constraint,
    x: BlockVector,
    multiplier: Array,
    defect: Array,
    objective: float,
    typical: float,
) -> float:
    """How much it matters that the constraint's values are off by `defect`.

    That is the larger of max|defect| over the size of the active bounds, and of the first-order
    effect Σ |λ| |defect| over the objective. A bound of zero has no size. It borrows that of the
    values, or if they vanish too, a thousandth of their `typical_change`.
    """
    comm, values = constraint.comm, constraint.value(x)
    nearest, multipliers, defects = map(
        constraint.magnitudes, (constraint.admissible.project(values), multiplier, defect)
    )
    largest_value = largest(comm, values)
    is_active = multipliers > 1e-6 * largest(comm, multipliers)
    # The nearest admissible value may lie just inside a bound of zero, which the support tells.
    bounds = np.abs(constraint.admissible.support(multiplier)[is_active]) / multipliers[is_active]
    scale = largest(comm, np.minimum(nearest[is_active], bounds))
    if scale <= 1e-4 * largest_value:
        scale = max(largest_value, 1e-3 * typical)
    if constraint.enforcement is Enforcement.BORDER:  # The terms of an integral may cancel.
        scale = max(scale, 1e-3 * largest(comm, constraint.term_sizes(x)))
    # The second term keeps the ratio defined where the optimal value is zero.
    objective_scale = abs(objective) + 1e-6 * scale * total(comm, multipliers)
    violation = ratio(MEASURED_ERROR_WEIGHT * largest(comm, defects), scale)
    return max(violation, ratio(total(comm, multipliers * defects), objective_scale))
