"""A complementarity problem that is given by functions, without a mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.fields import Fields
from pdeopt.solvers.norm import Norm

BLOCK = "x"
"""The name of the one block of unknowns."""

# An unknown that ends at zero is measured against this fraction of the largest, or of 1.
_FLOOR = 1e-3
_GROWTH = 1e4


@dataclass(frozen=True)
class _RowNorm(Norm):
    """Measures each row on its own, since nothing says that they are alike."""

    rows: Array
    sizes: Array

    def terms(self, residual: Array, distance: Array) -> tuple[float, Array]:
        errors = np.abs([residual, distance])
        scales = errors + np.array([self.rows, self.sizes])
        return 0.0, np.where(errors == 0, 0 * scales, errors / scales)

    def error(self, summed: float, most: float) -> float:
        return most


class AlgebraicModel:
    """The solvers' `Model` of lower ≤ x ≤ upper ⊥ F(x), and its `Scales`. All is collective."""

    is_affine = is_convex = is_variational = False
    controls, discretization_error = (BLOCK,), 0.0

    def __init__(
        self,
        comm: MPI.Comm,
        function: Callable[[Array], Array],
        jacobian: Callable[[Array], Sparse],
        bounds: Interval,
        start: BlockVector,
    ) -> None:
        self.comm, self.scales, self._function, self._derivative = comm, self, function, jacobian
        self.adjoints: dict[str, str] = {}
        ones = np.ones(len(bounds.lower))
        self.fixed, self.fields = {BLOCK: ones == 0}, Fields(comm, [BLOCK])
        identity = {BLOCK: Diagonal(comm, ones)}
        self.constraints = [
            Constraint(comm, "bounds", identity, 0 * ones, bounds, ones, Enforcement.BOX)
        ]
        self._point = BlockVector()
        self.jacobian(start)
        # Far beyond these sizes x is running away, and its size must not excuse a residual.
        size = largest(comm, start[BLOCK])
        self._ceiling = _GROWTH * (
            largest(comm, self.residual(start)[BLOCK])
            + largest(comm, self._matrix.row_norms) * size
        )

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x)."""
        return BlockVector({BLOCK: self._function(x[BLOCK])})

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """F'(x)."""
        if not x.is_identical(self._point):
            self._point, self._matrix = x, self._derivative(x[BLOCK])
        return BlockMatrix({(BLOCK, BLOCK): self._matrix})

    def objective(self, x: BlockVector) -> float:
        """There is none."""
        return 0.0

    def of(self, jacobian: BlockMatrix) -> "AlgebraicModel":
        """The estimates always follow the latest Jacobian."""
        return self

    def norms(self, x: BlockVector, constraint_terms: BlockVector) -> dict[str, Norm]:
        """Each row is measured against the sum of its terms' magnitudes, |F'| |x|."""
        size = largest(self.comm, x[BLOCK])
        sizes = np.abs(x[BLOCK]) + _FLOOR * np.clip(size, _FLOOR, 1.0)
        if isinstance(self._matrix, MatrixFree):
            rows = self._matrix.row_norms * max(size, _FLOOR)
        else:
            rows = self._matrix.magnitude @ sizes
        rows = np.minimum(rows, self._ceiling)
        return {BLOCK: _RowNorm(total(self.comm, rows), min(size, 1.0), 0 * rows, 1.0, rows, sizes)}

    def units(self, objective_change: float) -> dict[str, tuple[Array, Array]]:
        """The user's own, as in the paper, but a row with small entries is scaled up."""
        return {BLOCK: (np.ones(len(self.fixed[BLOCK])), np.minimum(self.curvature(BLOCK), 1.0))}

    def curvature(self, block: str) -> Array:
        """About the Jacobian's diagonal."""
        return np.where(self._matrix.row_norms > 0, self._matrix.row_norms / 2, 1.0)

    def damping(self, block: str) -> None:
        """None is used."""

    def coupling(self, block: str) -> float:
        """Unknown, so taken to be one."""
        return 1.0

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """Unknown, so taken to be one."""
        return 1.0, 1.0
