"""The inverse of the pressure's Schur complement, for Stokes flow and its optimality system.

Viscosity makes the complement a mass matrix. What is of lower order (control and tracking, a wind,
a drag) adds to its inverse, as in the preconditioner of Cahouet and Chabard, Int. J. Numer. Methods
Fluids 8 (1988). Those terms come from the matrix itself, by the least-squares commutator of Elman,
Howle, Shadid, Shuttleworth and Tuminaro, SIAM J. Sci. Comput. 27 (2006).
"""

from collections.abc import Callable
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.multigrid.prolongations import regularized
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest, total

# The diagonal of the viscous operator is this much stiffer than it is on a pressure's gradient.
_VISCOUS_COMPLIANCE = 1.5


class PressureComplement(Inverse):
    """For the equations [[operator, gradient], [divergence, own]] of one flow.

    Args:
        name: The block under which the two inner inverses get their matrices.
        masses: Gives the velocity's lumped mass, and the pressure's mass matrix.
        viscous: For that mass matrix, scaled by the viscosity, plus `own`.
        poisson: For the pressure's Laplacian.
    """

    label = "the pressure's Schur complement, by a mass matrix and a Laplacian"

    def __init__(
        self,
        name: str,
        masses: Callable[[], tuple[Array, Sparse]],
        viscous: Inverse,
        poisson: Inverse,
    ) -> None:
        self._name, self._masses = name, masses
        self._viscous, self._poisson, self.parts = viscous, poisson, [viscous, poisson]
        self._blocks: list[Sparse | None] = []

    def has_blocks_of(self, system: Submatrix) -> bool:
        """Whether it is set up for the very same matrices."""
        return self._blocks == _blocks_of(system)

    def prepare(self, system: Submatrix) -> None:
        """Take on the matrix of a velocity and its pressure, in this order."""
        if self.has_blocks_of(system):
            return
        operator, gradient, divergence, own = _blocks_of(system)
        if not (operator and gradient and divergence):
            raise LinearSolveError("the equation is not that of a flow")
        self._comm, self._gradient, self._divergence = (comm := system.comm), gradient, divergence
        (free, self._free), (lumped, mass) = system.free.values(), self._masses()
        # A Dirichlet control holds the velocity too, by rows that have no pressure in them.
        moves = free & (gradient.row_norms > 0) & (divergence.T.row_norms > 0)
        self._weights = moves / lumped
        pins = _pins(own) if own else np.zeros(len(self._free))
        self._find_pinned_dof(moves, pins)

        stiffness = np.where(moves, operator.diagonal, np.inf)
        products = gradient.rows().multiply(divergence.T.rows()).tocsr()
        products = Sparse.from_rows(comm, products, len(self._free))
        diagonal = -_VISCOUS_COMPLIANCE * products.transposed_times(1 / stiffness)
        roots = np.sqrt(np.abs(diagonal) / mass.diagonal)
        complement = mass.scaled(np.sign(total(comm, diagonal)) * roots, roots)
        self._stabilization = own and own + Diagonal(comm, -pins)
        if added := own if self._pinned is None else self._stabilization:
            complement += added
        self._prepare(self._viscous, complement)
        self._viscous_diagonal, self._has_laplacian = np.abs(diagonal), False
        self._blocks = _blocks_of(system)

    def solve(
        self,
        rhs: BlockVector,
        reduction: float = ROUGH,
        accuracy: float = inf,
        *,
        force: Array | None = None,
    ) -> BlockVector:
        """The inverse for viscosity, less the pressure whose gradient is nearest to the force."""
        ((name, given),) = rhs.items()
        pressure = self._apply(self._viscous, self._balanced(given))
        if force is not None:
            pressure = pressure - self._solve_poisson(self._divergence @ (self._weights * force))
        if self._pinned is not None:
            level = total(self._comm, self._compliance * given - self._pinned * pressure)
            pressure = pressure + level
        return BlockVector({name: pressure * self._free})

    def potential_flow(self, rhs: Array) -> Array:
        """The velocity of least energy that has this divergence."""
        return self._weights * (self._gradient @ self._solve_poisson(self._balanced(rhs)))

    def _balanced(self, rhs: Array) -> Array:
        """The right side with its net flux taken out at the pinned dof."""
        return rhs if self._pinned is None else rhs - total(self._comm, rhs) * self._pinned

    def _solve_poisson(self, rhs: Array) -> Array:
        if not self._has_laplacian:
            laplacian = self._divergence @ self._gradient.scaled(self._weights)
            if self._stabilization:  # Without it, the Laplacian has the pair's spurious modes.
                sizes = np.where(self._viscous_diagonal > 0, self._viscous_diagonal, np.inf)
                roots = np.sqrt(np.abs(laplacian.diagonal) / sizes)
                laplacian += self._stabilization.scaled(-roots, roots)
            # An enclosed flow leaves the constant free, which no right side here excites.
            laplacian += Diagonal(self._comm, laplacian.diagonal / laplacian.shape[0] / 100)
            self._prepare(self._poisson, laplacian)
            self._has_laplacian = True
        return self._apply(self._poisson, rhs)

    def _prepare(self, inverse: Inverse, matrix: Sparse) -> None:
        blocks = BlockMatrix({(self._name, self._name): regularized(matrix)})
        inverse.prepare(Submatrix(self._comm, blocks, {self._name: np.ones_like(self._free)}))

    def _apply(self, inverse: Inverse, rhs: Array) -> Array:
        return inverse.solve(BlockVector({self._name: rhs}))[self._name]

    def _find_pinned_dof(self, moves: Mask, pins: Array) -> None:
        """The one dof that sets an enclosed flow's pressure level: it is fixed, or has a pin."""
        comm, gradient = self._comm, self._gradient
        pull = np.abs(gradient @ np.ones(len(self._free)))
        is_enclosed = not count(comm, moves & (pull > 1e-10 * largest(comm, gradient.row_norms)))
        pinned = ~self._free | (pins != 0)
        self._pinned = 1.0 * pinned if is_enclosed and count(comm, pinned) == 1 else None
        stiffness = total(comm, pins * self._free)
        self._compliance = 1 / stiffness if stiffness else 0.0


def _blocks_of(system: Submatrix) -> list[Sparse | None]:
    return [system.matrix.get((row, column)) for row in system.free for column in system.free]


def _pins(own: Sparse) -> Array:
    """What resists a constant pressure, as the stabilization of equal degrees does not."""
    sums = own @ np.ones(own.local_shape[1])
    return np.where(np.abs(sums) > 1e-10 * own.row_norms, sums, 0.0)
