"""The natural sizes in an obstacle problem, whose only block is the state."""

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import Array, Mask, count, largest, mean, total
from pdeopt.solvers.conditions import Gauge
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import STATE
from pdeopt.solvers.scales import constraint_reach, leading_term, row_weights, softening_of


class ObstacleScales:
    """Estimates from the operator alone.

    Args:
        load: The summed magnitude of the residual at some point that is no solution.
    """

    def __init__(
        self, comm: MPI.Comm, jacobian: BlockMatrix, fixed: Mask, dimension: int, load: float
    ) -> None:
        self._comm, self._fixed, self._dimension, self._load = comm, fixed, dimension, load
        self._operator = jacobian[STATE, STATE]
        self._nodes = max(count(comm, ~fixed), 1)
        self._softening = softening_of(self._nodes, dimension)
        self.discretization_error = self._nodes ** (-2 / dimension)
        self._weights = row_weights(comm, self._operator)
        self._typical = mean(comm, (self._weights * self._operator.row_norms)[~fixed]) / 2 or 1.0

    def of(self, jacobian: BlockMatrix) -> "ObstacleScales":
        """The estimates for another Jacobian."""
        return ObstacleScales(self._comm, jacobian, self._fixed, self._dimension, self._load)

    def gauges(self, x: BlockVector, forces: BlockVector) -> dict[str, Gauge]:
        """The equation is measured against the operator's term."""
        size, term = (
            largest(self._comm, x[STATE]),
            leading_term(self._comm, self._weights, self._operator @ x[STATE]),
        )
        term += 1e-2 * total(self._comm, np.abs(forces.get(STATE, 0.0)))
        noise = np.finfo(float).eps * size * self._operator.row_norms
        return {
            STATE: Gauge.with_bounded_noise(
                self._comm, term, size, noise, self._weights, self._load
            )
        }

    def units(self, energy: float) -> dict[str, tuple[Array, Array]]:
        """The smooth deflection that takes this energy, and the load that moves one node as far."""
        stiffness = self.curvature(STATE)
        size = np.sqrt(energy / total(self._comm, self._softening * stiffness))
        return {STATE: (np.full(len(stiffness), size), size * stiffness)}

    def curvature(self, block: str) -> Array:
        """About the operator's diagonal."""
        norms = self._operator.row_norms
        return np.where(norms > 0, norms / 2, self._typical)

    def damping(self, block: str) -> Array:
        """None is needed."""
        return np.zeros(len(self._fixed))

    def coupling(self, block: str) -> float:
        """The smallest eigenvalue over the diagonal."""
        return self._softening

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """The penalties at which the constraint is as stiff as the operator."""
        smooth, rough = constraint_reach(constraint, STATE, self._softening, self._nodes)
        return self._softening * self._typical / (smooth or 1.0), self._typical / (rough or 1.0)
