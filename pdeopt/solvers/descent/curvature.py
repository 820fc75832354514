"""Second-order conditions: telling a minimum from a saddle point. All is collective."""

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.conjugate_gradients import ConjugateGradients
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, totals
from pdeopt.solvers.iterate import Report
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.system.newton import Newton

# A step is cheap with a factorization, and a whole Krylov solve without.
_DIRECT_STEPS, _ITERATIVE_STEPS = 60, 12
_SOLVE_ACCURACY = 1e-6
# Where a coarser mesh had none, negative curvature is near zero, and is found at once.
_FEW_STEPS, _ROUGH_ACCURACY = 3, 1e-3
_ROUNDING, _PRODUCTS = 1e-10, 100


def looks_convex(model: Model, x: BlockVector) -> bool:
    """Whether the Hessian in state and controls passes the cheap tests for being semidefinite.

    These are its principal minors of order one and two, its row sums, and its curvature along x.
    They are necessary conditions, which choose the method and prove nothing.
    """
    comm, free = model.comm, {name: ~model.fixed[name] for name in primal_blocks(model)}
    hessian = model.jacobian(x).only(free)
    roots = {name: free[name] * 1e100 for name in free}
    for name in (name for name in free if (name, name) in hessian):
        roots[name] = free[name] / np.sqrt(np.maximum(np.abs(hessian[name, name].diagonal), 1e-200))
    faults: list[bool] = []
    for (row, column), block in hessian.items():
        if row == column:
            # A reaction term of the wrong sign shows in the row sums long before it does in minors.
            is_negative = block @ np.ones(len(free[row])) < -1e-13 * block.row_norms
            faults.append(bool(np.any(free[row] & (is_negative | (block.diagonal < 0)))))
        if row < column or (row == column and not isinstance(block, Diagonal)):
            faults.append(block.scaled(roots[row], roots[column]).largest_entry > 1 + _ROUNDING)
    x = x.times(free)
    squares = [block.row_norms @ x[row] ** 2 for (row, _), block in hessian.items()]
    products = [x[name] @ part for name, part in (hessian @ x).items()]
    failed, scale, curvature = totals(comm, faults, squares, products)
    return not failed and curvature >= -1e-14 * scale


def is_semidefinite(model: Model, x: BlockVector) -> bool:
    """Whether the Hessian in state and controls is shown to be, so that no saddle is possible.

    Conjugate gradients from a random start converge without meeting negative curvature only if
    there is none. That takes few iterations for mass matrices, and they give up on others.
    """
    if not looks_convex(model, x):
        return False
    comm, hessian = model.comm, model.jacobian(x).only(primal_blocks(model))
    diagonals = {i: block.diagonal * ~model.fixed[i] for (i, j), block in hessian.items() if i == j}
    roots = {name: np.where(d > 0, d, np.inf) ** -0.5 for name, d in diagonals.items()}
    layout = BlockVector(roots)

    def times(vector: Array) -> Array:
        return (hessian @ layout.like(vector).times(roots)).times(roots).flat()

    if not roots:
        return True
    # A right side in the matrix's range keeps the iteration out of its kernel.
    residual = times(np.random.default_rng(comm.rank).normal(size=len(layout.flat())))
    method = ConjugateGradients(comm, times, lambda values: (values, values), residual)
    goal = _ROUNDING**2 * method.square
    for _ in range(_PRODUCTS):
        if method.square <= goal:
            return True
        if not (direction := method.direction()).curvature > 0:
            return False
        method.advance(direction)
    return False


def negative_curvature(report: Report, linear: Inverse, *, is_likely: bool) -> BlockVector | None:
    """Look for a direction of negative curvature that keeps the equation and the active set.

    A solve with Newton's matrix applies the inverse of the reduced Hessian, which has the same
    inertia. Lanczos's method looks for a negative eigenvalue of that inverse.
    """
    assert report.linearization is not None
    system, point = report.linearization
    model, comm = system.model, system.comm
    steps = _DIRECT_STEPS if linear.is_direct else _ITERATIVE_STEPS
    steps, accuracy = (steps, _SOLVE_ACCURACY) if is_likely else (_FEW_STEPS, _ROUGH_ACCURACY)
    Newton(system, linear, accuracy).prepare(point, system.jacobian(point.x))
    roots = {
        n: np.sqrt(model.scales.curvature(n)) * point.linearized[n].free for n in model.controls
    }
    random, zero = np.random.default_rng(comm.rank), 0.0 * point.x

    def response(vector: BlockVector) -> BlockVector:
        return linear.solve(zero + vector.times(roots), accuracy)

    vector = BlockVector(
        {name: (random.random(len(r)) - 0.25) * (r > 0) for name, r in roots.items()}
    )
    basis: list[BlockVector] = []
    projection = np.zeros((0, 0))
    for _ in range(steps):
        length = vector.dot(vector, comm)
        for known in 2 * basis:
            vector -= vector.dot(known, comm) * known
        remainder = vector.dot(vector, comm)
        if not remainder > accuracy**2 * length:
            break
        basis.append(remainder**-0.5 * vector)
        vector = response(basis[-1]).times(roots)
        projection = np.pad(projection, (0, 1))
        projection[-1] = [vector.dot(known, comm) for known in basis]
        values, vectors = np.linalg.eigh(projection)
        if values[0] < -10 * accuracy * abs(values[-1]):
            weights = vectors[:, 0]
            return response(
                sum((w * known for w, known in zip(weights, basis, strict=True)), BlockVector())
            )
    return None
