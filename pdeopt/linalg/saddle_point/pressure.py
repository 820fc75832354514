"""The inverse of the pressure's Schur complement, for Stokes flow and its optimality system.

Viscosity makes the complement a mass matrix. What is of lower order (control and tracking, a wind,
a drag) adds to its inverse, as in the preconditioner of Cahouet and Chabard, Int. J. Numer. Methods
Fluids 8 (1988). Those terms come from the matrix itself, by the least-squares commutator of Elman,
Howle, Shadid, Shuttleworth and Tuminaro, SIAM J. Sci. Comput. 27 (2006).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.multigrid.coarsening import regularized
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.multigrid.smoothers import Smoother
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest, total

# The diagonal of the viscous operator is this much stiffer than it is on a pressure's gradient.
_VISCOUS_COMPLIANCE = 1.5
LAPLACIAN = "pressure"


@dataclass(frozen=True)
class FlowBlocks:
    """One field's equations [[operator, gradient], [divergence, own]]."""

    operator: Sparse
    gradient: Sparse
    divergence: Sparse
    own: Sparse | None


class PressureField:
    """The parts of the inverse that belong to one field. All methods are collective.

    Args:
        free: The velocity's and the pressure's free unknowns.
        masses: The velocity's lumped mass, and the pressure's mass matrix.
        multigrid: For the pressure's Laplacian.
    """

    def __init__(
        self,
        blocks: FlowBlocks,
        free: tuple[Mask, Mask],
        masses: tuple[Array, Sparse],
        multigrid: Multigrid,
        prefix: str,
    ) -> None:
        self.blocks, self._free, self._multigrid = blocks, free[1], multigrid
        self._comm = comm = blocks.operator.comm
        # A Dirichlet control holds the velocity too, by rows that have no pressure in them.
        moves = free[0] & (blocks.gradient.row_norms > 0) & (blocks.divergence.T.row_norms > 0)
        self._weights = moves / masses[0]
        springs = _springs(blocks.own) if blocks.own else np.zeros(len(self._free))
        self._find_anchor(moves, springs)

        stiffness = np.where(moves, blocks.operator.diagonal, np.inf)
        products = blocks.gradient.rows().multiply(blocks.divergence.T.rows()).tocsr()
        products = Sparse.from_rows(comm, products, len(self._free))
        diagonal = -_VISCOUS_COMPLIANCE * products.transposed_times(1 / stiffness)
        self._sign = np.sign(total(comm, diagonal))
        roots = np.sqrt(np.abs(diagonal) / masses[1].diagonal)
        complement = masses[1].scaled(self._sign * roots, roots)
        self._stabilization = blocks.own and blocks.own + Diagonal(comm, -springs)
        if own := blocks.own if self._anchor is None else self._stabilization:
            complement += own
        self._viscous = Smoother(regularized(complement), 0, f"{prefix}pressure_")
        self._viscous_diagonal = np.abs(diagonal)
        self._poisson: Callable[[BlockVector], BlockVector] | None = None

    def balanced(self, rhs: Array) -> Array:
        """The right side with its net flux taken out at the anchor."""
        return rhs if self._anchor is None else rhs - total(self._comm, rhs) * self._anchor

    def anchored(self, pressure: Array, rhs: Array) -> Array:
        """The pressure at the level that its anchor gives it."""
        if self._anchor is not None:
            pressure = pressure + total(
                self._comm, self._compliance * rhs - self._anchor * pressure
            )
        return pressure * self._free

    def viscous(self, rhs: Array) -> Array:
        """The inverse for viscosity alone."""
        return self._viscous(rhs)

    def potential_flow(self, rhs: Array) -> Array:
        """The velocity of least energy that has this divergence."""
        return self._weights * (self.blocks.gradient @ self._solve_poisson(rhs))

    def potential(self, force: Array) -> Array:
        """The pressure whose gradient is nearest to this force."""
        return self._solve_poisson(self.blocks.divergence @ (self._weights * force))

    def _solve_poisson(self, rhs: Array) -> Array:
        if self._poisson is None:
            laplacian = self.blocks.divergence @ self.blocks.gradient.scaled(self._weights)
            if self._stabilization:  # Without it, the Laplacian has the pair's spurious modes.
                sizes = np.where(self._viscous_diagonal > 0, self._viscous_diagonal, np.inf)
                roots = np.sqrt(np.abs(laplacian.diagonal) / sizes)
                laplacian += self._stabilization.scaled(-roots, roots)
            # An enclosed flow leaves the constant free, which no right side here excites.
            laplacian += Diagonal(self._comm, laplacian.diagonal / laplacian.shape[0] / 100)
            self._laplacian = BlockMatrix({(LAPLACIAN, LAPLACIAN): regularized(laplacian)})
            everywhere: Mapping[str, Mask] = {LAPLACIAN: np.ones_like(self._free)}
            self._poisson = self._multigrid.cycle(self._laplacian, everywhere, None)
        return self._poisson(BlockVector({LAPLACIAN: rhs}))[LAPLACIAN]

    def _find_anchor(self, moves: Mask, springs: Array) -> None:
        """The one dof that sets an enclosed flow's pressure level: it is fixed, or on a spring."""
        comm, gradient = self._comm, self.blocks.gradient
        pull = np.abs(gradient @ np.ones(len(self._free)))
        is_enclosed = not count(comm, moves & (pull > 1e-10 * largest(comm, gradient.row_norms)))
        anchors = ~self._free | (springs != 0)
        self._anchor = 1.0 * anchors if is_enclosed and count(comm, anchors) == 1 else None
        stiffness = total(comm, springs * self._free)
        self._compliance = 1 / stiffness if stiffness else 0.0


def _springs(own: Sparse) -> Array:
    """What resists a constant pressure, as the stabilization of equal degrees does not."""
    sums = own @ np.ones(own.local_shape[1])
    return np.where(np.abs(sums) > 1e-10 * own.row_norms, sums, 0.0)
