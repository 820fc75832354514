"""The first slacks and duals: far inside the cones, or where a coarser mesh left the path."""

from collections.abc import Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import largest, total
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.duality import balancing_forces
from pdeopt.solvers.interior_point.barriers import Barrier, barriers_of
from pdeopt.solvers.model import BARRIER, Iterate, Model
from pdeopt.solvers.progress import natural_margin


def first_barriers(
    model: Model, constraints: Sequence[Constraint], start: Iterate, span: float
) -> list[Barrier]:
    """The barriers of these inequalities. Collective.

    Args:
        start: It lies near the central path if it has a barrier parameter μ.
        span: The `objective_range`.
    """
    x, barriers = start.x, []
    for constraint in constraints:
        violation = largest(model.comm, constraint.violation(x))
        barriers += barriers_of(constraint, max(natural_margin(model, constraint, span), violation))
    if BARRIER not in start.penalties:
        mu = span / (degree(barriers) or 1.0)
        for barrier in barriers:
            barrier.start(x, 0 * barrier.constraint.weights, mu, barrier.size / 3)
        return barriers

    forces = {c.name: start.forces.get(c.name, 0 * c.weights) for c in model.constraints}
    boxes = [c for c in model.constraints if c.enforcement is Enforcement.BOX]
    pulls = (c.pull_back(forces[c.name]) for c in model.constraints if c not in boxes)
    residual = sum(pulls, model.residual(x))
    for box in boxes:
        forces |= balancing_forces(box, residual, model)
    # Where slack and dual both vanish, each gets the same fraction of its usual size.
    mu, spreads = start.penalties[BARRIER], [spread(b, x) for b in barriers]
    gap = mu * degree(barriers)
    work = sum(
        size * total(model.comm, b.constraint.norms(forces[b.constraint.name]))
        for b, size in zip(barriers, spreads, strict=True)
    )
    for barrier, size in zip(barriers, spreads, strict=True):
        barrier.start(x, forces[barrier.constraint.name], mu, size * np.sqrt(gap / max(work, gap)))
    return barriers


def degree(barriers: Sequence[Barrier]) -> float:
    """The duality gap on the central path, over μ. Collective."""
    return sum(total(barrier.constraint.comm, barrier.weights) for barrier in barriers)


def spread(barrier: Barrier, x: BlockVector) -> float:
    """How far the constraint's values lie from their mean. Collective."""
    constraint, comm = barrier.constraint, barrier.constraint.comm
    values = constraint.value(x)
    mean = total(comm, values * constraint.weights) / total(comm, constraint.weights)
    deviation = largest(comm, values - mean)
    return (
        deviation
        if deviation > 1e-6 * abs(mean)
        else largest(comm, constraint.terms(x)) or barrier.size
    )
