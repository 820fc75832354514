"""The duality gap of a convex problem, which shows optimality without an active set. Collective."""

from dataclasses import replace

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, total
from pdeopt.solvers.constraint import Constraint, zeros_name
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import largest_error, ratio
from pdeopt.solvers.system.optimality import (
    MEASURED_ERROR_WEIGHT,
    constraint_error,
    objective_change,
    typical_change,
)
from pdeopt.solvers.system.system import System
from pdeopt.solvers.system.terms import GivenMultipliers


def objective_range(model: Model, x: BlockVector) -> float:
    """Roughly how far the objective falls to its minimum, from x or from zero."""
    # Measured from x alone, a better start would ask for a smaller gap, in the end below rounding.
    return max(objective_change(model, x), objective_change(model, x.times(model.fixed)))


def gap_scale(objective: float, objective_range: float) -> float:
    """What a duality gap is measured against. A constant in the objective does not enlarge it."""
    return (min(abs(objective), objective_range) + 1e-6 * objective_range) / MEASURED_ERROR_WEIGHT


def balancing_multipliers(box: Constraint, residual: BlockVector, model: Model) -> dict[str, Array]:
    """The multiplier of a box, and the subgradient of its L1 cost, that cancel the residual."""
    (block,) = box.gradient
    multiplier, weights = -residual[block] * ~model.fixed[block], box.l1_weights
    if weights is None:
        return {box.name: multiplier}
    assert isinstance(box.admissible, Interval)
    least = np.where(box.admissible.lower >= 0, weights, -weights)
    most = np.where(box.admissible.upper <= 0, -weights, weights)
    subgradient = np.minimum(np.maximum(multiplier, least), most)
    return {box.name: multiplier - subgradient, zeros_name(box): subgradient}


def duality_error(model: Model, iterate: Iterate, objective_range: float) -> tuple[float, Iterate]:
    """The optimality residual of an iterate, and the iterate with the multipliers that show it.

    If x is feasible and solves the equations with the multipliers λ, its objective exceeds the
    optimum by at most the gap Σ (max over admissible v of λ · v) - λ · Gx. The error is the largest
    of that gap, the equations' residuals and the violations, each on its own scale.
    """
    x, objective = iterate.x, model.objective(iterate.x)
    scale = gap_scale(objective, objective_range)
    others = [c for c in model.constraints if not c.is_box]
    multipliers = {c.name: _at_finite_bounds(c, iterate.multiplier(c)) for c in others}
    gap = sum(total(c.comm, np.abs(_gaps(c, x, multipliers[c.name]))) for c in others)

    point = System(model, [GivenMultipliers(others, multipliers)]).at(x)
    residuals = {name: condition.residual for name, condition in point.linearized.items()}
    norms = dict(point.norms)
    for box in (c for c in model.constraints if c.is_box):
        (block,) = box.gradient
        found = balancing_multipliers(box, point.residual, model)
        multiplier, gaps = found[box.name], _gaps(box, x, found[box.name])
        # Far from a bound, a small gradient matters less as a residual than as a gap.
        is_gap = gaps * norms[block].residual_scale <= np.abs(multiplier) * scale
        multipliers[box.name], residuals[block] = multiplier * is_gap, multiplier * ~is_gap
        gap += total(box.comm, gaps[is_gap])
        if box.l1_weights is not None:
            cost, subgradient = box.l1_weights * np.abs(x[block]), found[zeros_name(box)]
            gap += total(box.comm, cost - subgradient * x[block])
            norms[block] = norms[block].with_terms(box.l1_weights)

    errors = [ratio(abs(gap), scale), largest_error(model.comm, norms, residuals, {})]
    for c in model.constraints:
        excess, typical = c.excess(c.value(x)), typical_change(model, c, objective_range)
        errors.append(constraint_error(c, x, multipliers[c.name], excess, objective, typical))
    return max(errors), replace(iterate, multipliers=multipliers)


def report_if_solved(model: Model, start: Iterate, tolerance: float) -> Report | None:
    """The report on a start from the same mesh, if its duality gap is closed already."""
    if not start.is_warm or start.is_prolonged:
        return None
    error, iterate = duality_error(model, start, objective_range(model, start.x))
    if error > tolerance:
        return None
    active_sets = {}
    for c in model.constraints:
        shift = iterate.multiplier(c) / (max(model.scales.penalty_range(c)) * c.weights)
        active_sets[c.name] = c.admissible.active_set(c.value(iterate.x) + shift)
    report = Report.unsolved(model, iterate)
    return replace(
        report, iterate=iterate, active_sets=active_sets, error=error, phase="interior-point"
    )


def _at_finite_bounds(constraint: Constraint, multiplier: Array) -> Array:
    """The multiplier, but zero where its sign belongs to a bound that does not exist."""
    is_bounded = np.isfinite(constraint.admissible.support(multiplier))
    return multiplier * np.repeat(is_bounded, constraint.admissible.width)


def _gaps(constraint: Constraint, x: BlockVector, multiplier: Array) -> Array:
    products = (multiplier * constraint.value(x)).reshape(-1, constraint.admissible.width)
    return constraint.admissible.support(multiplier) - products.sum(axis=1)
