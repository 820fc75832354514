"""A better guess of the active set where a control's cost has a consistent mass matrix."""

from dataclasses import replace

import numpy as np

from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array
from pdeopt.solvers.system.conditions import Box
from pdeopt.solvers.system.system import Evaluation, System

# Over its lumped version, a mass matrix has eigenvalues from about 1/4 to 1. With the momentum that
# suits them, each sweep of Nesterov's method halves the error.
_MOMENTUM, _SWEEPS = 1 / 3, 6


def with_controls_projected(system: System, point: Evaluation) -> Evaluation:
    """The point with the active sets of the best controls for its state and adjoint. Collective.

    That control is the L² projection of p/α onto the box. The primal-dual rule finds it at once
    for a diagonal mass matrix. For any other it would spend Newton steps on it, which cost far
    more than these sweeps.
    """
    if not system.model.adjoints:
        return point
    hessian = system.model.jacobian(point.x.only(system.model.fixed))
    active = {}
    for name in system.model.controls:
        box, cost = system.conditions[name], hessian.get((name, name))
        if isinstance(box, Box) and cost is not None and not isinstance(cost, Diagonal):
            box = replace(box, stiffness=system.model.scales.curvature(name))
            x, gradient = _projected(box, cost, point.x[name], point.residual[name])
            active[name] = box.predict(x, gradient, point.norms[name])
    return system.with_active_sets(point, point.block_active_sets | active) if active else point


def _projected(box: Box, cost: Sparse, x: Array, gradient: Array) -> tuple[Array, Array]:
    """Roughly the minimum on the box of the quadratic with this gradient at x, and its gradient."""
    lengths, offset = ~box.fixed / box.stiffness, gradient - cost @ x
    ahead = x
    for _ in range(_SWEEPS):
        # In place, since new memory for a trajectory costs as much as the arithmetic.
        step = cost @ ahead
        step += offset
        step *= lengths
        np.subtract(ahead, step, out=step)
        previous, x = x, np.clip(step, box.lower, box.upper, out=step)
        ahead = x + _MOMENTUM * (x - previous)
    return x, cost @ x + offset
