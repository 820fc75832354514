"""The first slacks and duals: far inside the cones, or where a coarser mesh left the path."""

from collections.abc import Mapping, Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.interior_point.barriers import Barrier, barriers_of
from pdeopt.solvers.iterate import BARRIER, Iterate
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.sizes import typical_change
from pdeopt.solvers.verdict.multipliers import balancing_multipliers


def first_barriers(
    model: Model, constraints: Sequence[Constraint], start: Iterate, objective_range: float
) -> list[Barrier]:
    """The barriers of these inequalities. Collective.

    A start that has a barrier parameter μ lies near the central path. From any other, the first
    gap is the objective's whole range.
    """
    x, barriers = start.x, list[Barrier]()
    for c in constraints:
        size = max(typical_change(model, c, objective_range), largest(model.comm, c.violation(x)))
        barriers += barriers_of(c, size)
    if BARRIER not in start.penalties:
        mu = objective_range / (degree(barriers) or 1.0)
        for barrier in barriers:
            barrier.start(x, 0 * barrier.constraint.weights, mu, barrier.size / 3)
        return barriers

    # Where slack and dual both vanish, each gets the same fraction of its usual size.
    mu, multipliers = start.penalties[BARRIER], _all_multipliers(model, start)
    gap = mu * degree(barriers)
    fraction = np.sqrt(gap / max(gap_unit(barriers, x, multipliers), gap))
    for barrier in barriers:
        barrier.start(x, multipliers[barrier.constraint.name], mu, fraction * spread(barrier, x))
    return barriers


def degree(barriers: Sequence[Barrier]) -> float:
    """The duality gap on the central path, over μ. Collective."""
    return sum(total(barrier.constraint.comm, barrier.weights) for barrier in barriers)


def spread(barrier: Barrier, x: BlockVector) -> float:
    """How far the constraint's values lie from their mean; or if all are equal, their size."""
    constraint, comm = barrier.constraint, barrier.constraint.comm
    values = constraint.value(x)
    mean = total(comm, values * constraint.weights) / total(comm, constraint.weights)
    if (deviation := largest(comm, values - mean)) > 1e-6 * abs(mean):
        return deviation
    return largest(comm, constraint.term_sizes(x)) or barrier.size


def gap_unit(
    barriers: Sequence[Barrier], x: BlockVector, multipliers: Mapping[str, Array]
) -> float:
    """Σ |λ| × spread: the gap if every slack were as large as the spread of its values."""
    return sum(
        spread(b, x) * total(c.comm, c.magnitudes(multipliers[c.name]))
        for b, c in ((barrier, barrier.constraint) for barrier in barriers)
    )


def _all_multipliers(model: Model, start: Iterate) -> dict[str, Array]:
    """The start's, and those of the boxes, which follow from the residual."""
    multipliers = {c.name: start.multiplier(c) for c in model.constraints if not c.is_box}
    terms = (c.transposed_times(multipliers[c.name]) for c in model.constraints if not c.is_box)
    residual = sum(terms, model.residual(start.x))
    for box in (c for c in model.constraints if c.is_box):
        multipliers |= balancing_multipliers(box, residual, model)
    return multipliers
