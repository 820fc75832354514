"""The estimates that control problems and obstacle problems share. Most are collective."""

from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, count, mean, rough_quantile, total
from pdeopt.solvers.constraint import Constraint, Enforcement

# A constraint's term Gᵀλ may cancel the operator's, and counts with this share beside it.
MULTIPLIER_SHARE = 1e-2
# Rows count in full up to this multiple of the softest quarter's stiffness.
_STIFFEST = 100
_ceilings: WeakKeyDictionary[Sparse, float] = WeakKeyDictionary()


def inverse_condition_number(nodes: int, dimension: int) -> float:
    """The smallest eigenvalue of a Laplacian over its diagonal: 2π² h² / 4 on a square."""
    return min(5.0 * nodes ** (-2 / dimension), 1.0)


def row_weights(comm: MPI.Comm, operator: Sparse) -> Array:
    """One, but less for rows so stiff that they would hide the others, as a Robin penalty's do."""
    if operator not in _ceilings:
        _ceilings[operator] = _STIFFEST * rough_quantile(comm, operator.row_norms, 0.25)
    return _ceilings[operator] / np.maximum(operator.row_norms, _ceilings[operator])


def leading_term(weights: Array, term: Array) -> float:
    """This rank's summed magnitude of the operator's term. The stiffest rows add nothing.

    Weighted once, such a row would still count with the state's value, the others with its load.
    """
    return float(np.sum(weights**2 * np.abs(term)))


def rayleigh_quotients(
    constraint: Constraint, block: str, inverse_condition: float, nodes: int
) -> tuple[float, float]:
    """xᵀGᵀWGx / xᵀx for the smoothest and for the roughest x in one block, with the weights W.

    The roughest sees the mean diagonal of GᵀWG. The smoothest sees what a constant does, plus the
    share of that diagonal which a Laplacian's lowest mode has, in case G is a derivative.
    """
    comm, gradient = constraint.comm, constraint.gradient[block]
    if constraint.enforcement is Enforcement.BORDER:
        weights = constraint.weights  # Several rows belong to different time steps.
        square = total(comm, gradient.T.row_norms**2) * mean(comm, weights) / count(comm, weights)
        return square, square
    rows = gradient.rows()
    trace = total(comm, constraint.weights * rows.power(2).sum(axis=1))
    on_constants = total(comm, constraint.weights * rows.sum(axis=1) ** 2)
    smooth = (on_constants + inverse_condition * trace) / nodes
    return smooth, trace / max(count(comm, gradient.T.row_norms), 1)
