"""The reduced Hessian, which is what remains when state and adjoint are eliminated."""

from collections.abc import Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, count

# The errors of these solves are errors in the Hessian, which conjugate gradients feel.
_REDUCTION = 1e-8
COST_REDUCTION = 1e-4
"""How well a cost with derivatives is inverted, when it preconditions the reduced Hessian."""


class ReducedHessian:
    """Zᵀ H Z, where Z maps a change of the controls to that of all primal unknowns.

    All methods are collective.

    Args:
        system: The Hessian of the Lagrangian, in states, controls and adjoints.
        adjoints: For each block of the state, that of its adjoint.
        equation: For the derivative of the equations by the states.
    """

    def __init__(self, system: Submatrix, adjoints: Mapping[str, str], equation: Inverse) -> None:
        states = {adjoint: state for state, adjoint in adjoints.items()}
        self._free = system.without([*adjoints, *states]).free
        self._zero = BlockVector({name: np.zeros(len(mask)) for name, mask in system.free.items()})
        self._adjoints, self._equation = adjoints, equation
        self._hessian = system.matrix.only([*adjoints, *self._free])
        rows = BlockMatrix(
            {(states[i], j): b for (i, j), b in system.matrix.items() if i in states}
        )
        self._actuation = rows.part(adjoints, self._free)
        equation.prepare(Submatrix(system.comm, rows, system.free).only(adjoints))

    def __matmul__(self, change: BlockVector) -> BlockVector:
        return self.reduced(self._hessian @ self.tangent(change))

    def tangent(self, change: BlockVector) -> BlockVector:
        """Z change."""
        load = self._zero.only(self._adjoints) - self._actuation @ change
        return self._equation.solve(load, _REDUCTION) + change

    def completed(self, change: BlockVector, rhs: BlockVector) -> BlockVector:
        """The change with the states and adjoints that solve their rows for this right side."""
        load = BlockVector({state: rhs[adjoint] for state, adjoint in self._adjoints.items()})
        x = self._equation.solve(load - self._actuation @ change, _REDUCTION) + change
        load = rhs.only(self._adjoints) - self._hessian.part(self._adjoints, x) @ x
        adjoint = self._equation.solve_transposed(load, _REDUCTION)
        return x + {self._adjoints[state]: part for state, part in adjoint.items()}

    def reduced(self, gradient: Mapping[str, Array]) -> BlockVector:
        """Zᵀ gradient."""
        gradient = self._zero.replacing(gradient)
        adjoint = self._equation.solve_transposed(gradient, _REDUCTION)
        for (state, control), block in self._actuation.items():
            gradient[control] = gradient[control] - block.transposed_times(adjoint[state])
        return gradient.times(self._free)


def without_empty_rows(cost: Sparse, stand_in: Array) -> Sparse:
    """A control's cost, with this diagonal where it has none. Collective."""
    is_empty = cost.row_norms == 0
    return cost + Diagonal(cost.comm, stand_in * is_empty) if count(cost.comm, is_empty) else cost
