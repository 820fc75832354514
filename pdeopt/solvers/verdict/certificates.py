"""Proofs that a problem with an affine equation and affine constraints has no solution.

All is collective.
"""

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import largest, total
from pdeopt.solvers.constraint import Constraint, l1_cost
from pdeopt.solvers.failures import Infeasible
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.verdict.multipliers import at_finite_bounds, complementarity

# A sum counts as zero below this share of its terms. The proof then holds for data within it.
_CANCELLED = 1e-6
_FAR = 1e100


def check_feasible(model: Model, report: Report) -> None:
    """Raise `Infeasible` if the report's multipliers prove it."""
    if seems_infeasible(report) and proves_infeasible(model, report.iterate):
        raise Infeasible


def seems_infeasible(report: Report) -> bool:
    """Whether the Lagrangian, a lower bound of the optimum, is far above the objective."""
    return _CANCELLED * (report.merit - report.objective) > abs(report.objective)


def proves_infeasible(model: Model, iterate: Iterate) -> bool:
    """Whether the multipliers, with the adjoint or without it, are those of Farkas's lemma.

    They combine the equation and the constraints into one inequality that no point satisfies.
    Constraints that contradict each other need no equation for that.
    """
    adjoints = iterate.x.only(model.adjoints.values())
    return _contradict(model, iterate, adjoints) or _contradict(model, iterate, BlockVector())


def _contradict(model: Model, iterate: Iterate, adjoints: BlockVector) -> bool:
    """Feasible points x + d have violation + normal · d ≤ 0. Is that beyond the boxes' reach?"""
    x, comm, fields = iterate.x, model.comm, model.fields
    free = {name: ~fixed for name, fixed in model.fixed.items()}
    transposed = BlockMatrix({k: b for k, b in model.jacobian(x).items() if k[0] not in adjoints})
    normal = 0.0 * x.only(primal_blocks(model)) + transposed @ adjoints
    violation = adjoints.dot(model.residual(x).times(free), comm)

    # The states follow the controls, so only a control's rows must cancel one by one.
    terms, sizes = 0.0 * normal, fields.largest(adjoints)
    for (row, column), block in transposed.items():
        if column in adjoints and row in model.controls:
            terms += {row: block.magnitude @ np.abs(adjoints[column])}
        elif column in adjoints:
            terms += {row: fields.magnitudes(block, sizes, column)}
    for constraint in (c.linearized(x) for c in model.constraints if not c.is_box):
        multiplier = at_finite_bounds(constraint, iterate.multiplier(constraint))
        violation -= total(comm, complementarity(constraint, x, multiplier))
        normal += (load := constraint.transposed_times(multiplier))
        most = fields.largest(load)
        terms += {name: np.zeros(len(load[name])) + fields.spread(most, name) for name in load}

    boxes = {block: c for c in model.constraints if c.is_box for block in c.gradient}
    reach = 0.0
    for name in primal_blocks(model):
        own = normal[name] * free[name]
        room = complementarity(boxes[name], x, -own) if name in boxes else np.inf + 0 * own
        is_cancelled = np.abs(own) <= _CANCELLED * terms[name]
        reach += total(comm, room[~(is_cancelled & np.isinf(room))])
    return violation > 0 and violation - reach > _CANCELLED * violation


def proves_unbounded(model: Model, x: BlockVector, ray: BlockVector) -> bool:
    """Whether a quadratic objective falls without end along a ray that stays feasible."""
    comm, fields, primal = model.comm, model.fields, primal_blocks(model)
    ray, jacobian = ray.only(primal), model.jacobian(x)
    sizes, image = fields.largest(ray), jacobian @ ray
    terms = 0.0 * x
    for (row, column), block in jacobian.items():
        terms += {row: fields.magnitudes(block, sizes, column)}
    for row in model.adjoints.values():
        if largest(comm, (np.abs(image[row]) > _CANCELLED**2 * terms[row]) & ~model.fixed[row]):
            return False
    for constraint in model.constraints:
        blocks, change = constraint.gradient.items(), constraint.derivative(ray)
        own = sum(fields.magnitudes(block, sizes, name) for name, block in blocks)
        escape = largest(comm, constraint.excess(_FAR * change)) / _FAR
        if not _holds(constraint, x) or escape > _CANCELLED**1.5 * largest(comm, own):
            return False

    curvature = ray.dot(image, comm)
    flat = _CANCELLED**2 * total(comm, [np.abs(ray[name]) @ terms[name] for name in primal])
    # Along a flat ray the slope is the same everywhere, and far out it is lost in rounding.
    gradient = model.residual((0.0 * x).replacing(x.times(model.fixed).only(primal)))
    slope = ray.dot(gradient, comm) + l1_cost(model.constraints, ray)
    steepness = total(comm, [np.abs(ray[name]) @ np.abs(gradient[name]) for name in primal])
    return curvature < -flat or (curvature <= flat and slope < -_CANCELLED * steepness)


def _holds(constraint: Constraint, x: BlockVector) -> bool:
    violation, limits = constraint.violation(x), constraint.admissible.limits
    return not largest(constraint.comm, (violation > 0) & (violation > _CANCELLED * limits))
