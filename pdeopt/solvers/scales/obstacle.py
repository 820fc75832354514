"""The typical sizes in an obstacle problem, which has a single block."""

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.parallel import Array, count, mean, total, totals_and_largest
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.fields import Fields
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.scales.common import (
    MULTIPLIER_SHARE,
    inverse_condition_number,
    leading_term,
    rayleigh_quotients,
    row_weights,
)


class ObstacleScales:
    """The solvers' `Scales` from the operator A alone. All is collective.

    The Hessian is A's diagonal for the roughest mode, and ε times that for the smoothest.

    Args:
        data_size: The summed magnitude of the residual at some point that is no solution.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        jacobian: BlockMatrix,
        fixed: Masks,
        fields: Fields,
        dimension: int,
        data_size: float,
    ) -> None:
        self._comm, self._fixed, self._dimension = comm, fixed, dimension
        self._fields = fields
        ((self._name, is_fixed),) = fixed.items()
        self._operator, self._data_size = jacobian[self._name, self._name], data_size
        self._nodes = max(count(comm, ~is_fixed), 1)
        self.discretization_error = self._nodes ** (-2 / dimension)
        self._epsilon = inverse_condition_number(self._nodes, dimension)
        self._weights = row_weights(comm, self._operator)
        self._A = mean(comm, (self._weights * self._operator.row_norms)[~is_fixed]) / 2 or 1.0

    def of(self, jacobian: BlockMatrix) -> "ObstacleScales":
        """The sizes for another Jacobian."""
        return ObstacleScales(
            self._comm, jacobian, self._fixed, self._fields, self._dimension, self._data_size
        )

    def norms(self, x: BlockVector, constraint_terms: BlockVector) -> dict[str, Norm]:
        """The equation is measured against its leading term A y."""
        y, in_fields = x[self._name], self._fields.largest(x.only(self._fixed))
        rounding = self._fields.magnitudes(
            self._operator, np.finfo(float).eps * in_fields, self._name
        )
        terms: dict[str, Array | float] = {
            "leading": leading_term(self._weights, self._operator @ y),
            "multiplier": np.abs(constraint_terms.get(self._name, 0.0)),
            "rounding": self._weights * rounding,
        }
        sums, sizes = totals_and_largest(self._comm, terms, {self._name: y})
        scale, size = sums["leading"] + MULTIPLIER_SHARE * sums["multiplier"], sizes[self._name]
        norm = Norm.with_bounded_rounding(
            scale, size, rounding, self._weights, self._data_size, sums["rounding"]
        )
        return {self._name: norm}

    def units(self, objective_change: float) -> dict[str, tuple[Array, Array]]:
        """The smooth deflection that takes this energy, and the load that moves one node as far."""
        diagonal = self.curvature(self._name)
        size = np.sqrt(objective_change / total(self._comm, self._epsilon * diagonal))
        return {self._name: (np.full(len(diagonal), size), size * diagonal)}

    def curvature(self, block: str) -> Array:
        """About the operator's diagonal."""
        norms = self._operator.row_norms
        return np.where(norms > 0, norms / 2, self._A)

    def damping(self, block: str) -> None:
        """None is needed."""

    def coupling(self, block: str) -> float:
        """The smallest eigenvalue over the diagonal."""
        return self._epsilon

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """The penalties at which the constraint is as stiff as the operator."""
        smooth, rough = rayleigh_quotients(constraint, self._name, self._epsilon, self._nodes)
        return self._epsilon * self._A / (smooth or 1.0), self._A / (rough or 1.0)
