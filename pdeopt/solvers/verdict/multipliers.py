"""Multipliers with the right signs, and the gap that they leave."""

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Constraint, zeros_name
from pdeopt.solvers.model import Model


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


def at_finite_bounds(constraint: Constraint, multiplier: Array) -> Array:
    """The multiplier, but zero where its sign belongs to a bound that does not exist."""
    is_bounded = np.isfinite(constraint.admissible.support(multiplier))
    return multiplier * np.repeat(is_bounded, constraint.admissible.width)


def complementarity(constraint: Constraint, x: BlockVector, multiplier: Array) -> Array:
    """At each point, the largest λ · v over admissible values v, less λ · (the value at x)."""
    products = (multiplier * constraint.value(x)).reshape(-1, constraint.admissible.width)
    return constraint.admissible.support(multiplier) - products.sum(axis=1)
