"""The duality gap of a convex problem, which shows optimality without an active set."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, total
from pdeopt.solvers.conditions import ratio
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval, zeros_name
from pdeopt.solvers.model import Iterate, Model
from pdeopt.solvers.progress import MEASURED_ERROR_WEIGHT, energy_scale, miss_error, natural_margin
from pdeopt.solvers.system import System
from pdeopt.solvers.terms import GivenForces


def objective_range(model: Model, x: BlockVector) -> float:
    """Roughly how far the objective falls to its minimum, from x or from zero. Collective."""
    # Measured from x alone, a better start would ask for a smaller gap, in the end below rounding.
    return max(energy_scale(model, x), energy_scale(model, x.times(model.fixed)))


def gap_scale(objective: float, objective_range: float) -> float:
    """What a duality gap is measured against. A constant in the objective does not enlarge it."""
    return (min(abs(objective), objective_range) + 1e-6 * objective_range) / MEASURED_ERROR_WEIGHT


def balancing_forces(box: Constraint, residual: BlockVector, model: Model) -> dict[str, Array]:
    """The forces of a box and of its L1 cost with which the block's residual would vanish."""
    (block,) = box.gradient
    force = -residual[block] * ~model.fixed[block]
    if box.prices is None:
        return {box.name: force}
    assert isinstance(box.admissible, Interval)
    least = np.where(box.admissible.lower >= 0, box.prices, -box.prices)
    most = np.where(box.admissible.upper <= 0, -box.prices, box.prices)
    subgradient = np.minimum(np.maximum(force, least), most)
    return {box.name: force - subgradient, zeros_name(box): subgradient}


def duality_error(model: Model, iterate: Iterate, span: float) -> tuple[float, Iterate]:
    """The optimality residual of an iterate, and the iterate with the forces that show it.

    If x is feasible and the forces f solve the equations, the objective is within the gap
    Σ (max over admissible v of f · v) - f · Gx of the optimum. The error is the largest of that gap,
    the equations' residuals and the violations, each on its own scale. Collective.

    Args:
        span: The `objective_range`.
    """
    x, objective = iterate.x, model.objective(iterate.x)
    scale = gap_scale(objective, span)
    boxes = [c for c in model.constraints if c.enforcement is Enforcement.BOX]
    others = [c for c in model.constraints if c.enforcement is not Enforcement.BOX]
    forces = {c.name: _bounded_forces(c, iterate.forces) for c in others}
    gap = sum(total(c.comm, np.abs(_gaps(c, x, forces[c.name]))) for c in others)

    point = System(model, [GivenForces(others, forces)]).at(x)
    residuals = {name: prediction.residual for name, prediction in point.predictions.items()}
    gauges = dict(point.gauges)
    for box in boxes:
        (block,) = box.gradient
        found = balancing_forces(box, point.residual, model)
        force, gaps = found[box.name], _gaps(box, x, found[box.name])
        # Far from its bound, a small force matters less as a residual than as a gap.
        is_held = gaps * gauges[block].equations <= np.abs(force) * scale
        forces[box.name], residuals[block] = force * is_held, force * ~is_held
        gap += total(box.comm, gaps[is_held])
        if box.prices is not None:
            gap += total(
                box.comm, box.prices * np.abs(x[block]) - found[zeros_name(box)] * x[block]
            )
            gauges[block] = gauges[block].beside(box.prices)

    errors = [ratio(abs(gap), scale)]
    errors += [gauges[name].error(model.comm, r, 0 * r[:0]) for name, r in residuals.items()]
    for c in model.constraints:
        excess, margin = c.excess(c.value(x)), natural_margin(model, c, span)
        errors.append(miss_error(c, x, forces[c.name], excess, objective, margin))
    return max(errors), replace(iterate, forces=forces)


def _bounded_forces(constraint: Constraint, forces: Mapping[str, Array]) -> Array:
    """The constraint's force, but none that pushes against a bound which does not exist."""
    force = forces.get(constraint.name, np.zeros(len(constraint.weights)))
    is_bounded = np.isfinite(constraint.admissible.support(force))
    return force * np.repeat(is_bounded, constraint.admissible.width)


def _gaps(constraint: Constraint, x: BlockVector, force: Array) -> Array:
    work = (force * constraint.value(x)).reshape(-1, constraint.admissible.width).sum(axis=1)
    return constraint.admissible.support(force) - work
