"""A better guess of the active set where a control's cost has a consistent mass matrix."""

from dataclasses import replace

import numpy as np

from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array
from pdeopt.solvers.conditions import Box
from pdeopt.solvers.model import STATE
from pdeopt.solvers.system import Point, System

# Over its lumped version, a mass matrix has eigenvalues from about 1/4 to 1. With the momentum that
# suits them, each sweep of Nesterov's method halves the error.
_MOMENTUM, _SWEEPS = 1 / 3, 6


def with_controls_projected(system: System, point: Point) -> Point:
    """The point with the active sets of the best controls for its state and adjoint. Collective.

    That control is the L² projection of p/α onto the box. The primal-dual rule finds it at once
    for a diagonal mass matrix. For any other it would spend Newton steps on it, which cost far
    more than these sweeps.
    """
    hessian = system.model.jacobian(point.x.only(system.model.fixed))
    sides = {}
    for name in (name for name in system.model.controls if name != STATE):
        box, cost = system.conditions[name], hessian.get((name, name))
        if isinstance(box, Box) and cost is not None and not isinstance(cost, Diagonal):
            box = replace(box, stiffness=system.model.scales.curvature(name))
            x, gradient = _projected(box, cost, point.x[name], point.residual[name])
            sides[name] = box.predict(x, gradient, point.gauges[name])
    return system.on_sides(point, point.block_sides | sides) if sides else point


def _projected(box: Box, cost: Sparse, x: Array, gradient: Array) -> tuple[Array, Array]:
    """Roughly the minimum on the box of the quadratic with this gradient at x, and its gradient."""
    lengths, offset = ~box.fixed / box.stiffness, gradient - cost @ x
    ahead = x
    for _ in range(_SWEEPS):
        previous, x = x, np.clip(ahead - lengths * (cost @ ahead + offset), box.lower, box.upper)
        ahead = x + _MOMENTUM * (x - previous)
    return x, cost @ x + offset
