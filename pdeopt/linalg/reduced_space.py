"""The reduced Hessian, which is what remains when state and adjoint are eliminated."""

from collections.abc import Callable, Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.chebyshev import mass_solve
from pdeopt.linalg.equation import BlockSolver, EquationSolver
from pdeopt.linalg.solver import Preconditioner
from pdeopt.linalg.space_time.matrix import Unassembled
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, count, total

# The errors of these solves are errors in the Hessian, which conjugate gradients feel.
_REDUCTION = 1e-8


class ReducedHessian:
    """Zᵀ H Z, where Z maps a change of the controls to that of all primal unknowns.

    All methods are collective.

    Args:
        matrix: The Hessian of the Lagrangian, in states, controls and adjoints.
        adjoints: For each block of the state, that of its adjoint.
    """

    def __init__(
        self, matrix: BlockMatrix, free: Masks, adjoints: Mapping[str, str], solver: EquationSolver
    ) -> None:
        states = {adjoint: state for state, adjoint in adjoints.items()}
        self._free = {name: mask for name, mask in free.items() if name not in (*adjoints, *states)}
        self._zero = BlockVector({name: np.zeros(len(mask)) for name, mask in free.items()})
        self._adjoints, self._solver = adjoints, solver
        self._hessian = matrix.only([*adjoints, *self._free])
        rows = {(states[i], j): block for (i, j), block in matrix.items() if i in states}
        self._actuation = BlockMatrix({k: b for k, b in rows.items() if k[1] in self._free})
        solver.prepare(BlockMatrix(rows).only(adjoints), free)

    def __matmul__(self, change: BlockVector) -> BlockVector:
        return self.reduced(self._hessian @ self.tangent(change))

    def tangent(self, change: BlockVector) -> BlockVector:
        """Z change."""
        load = self._zero.only(self._adjoints) - self._actuation @ change
        return self._solver.solve(load, _REDUCTION) + change

    def completed(self, change: BlockVector, rhs: BlockVector) -> BlockVector:
        """The change with the states and adjoints that solve their rows for this right side."""
        load = BlockVector({state: rhs[adjoint] for state, adjoint in self._adjoints.items()})
        x = self._solver.solve(load - self._actuation @ change, _REDUCTION) + change
        adjoint = self._solver.solve(rhs - self._hessian @ x, _REDUCTION, transposed=True)
        return x + {self._adjoints[state]: part for state, part in adjoint.items()}

    def reduced(self, gradient: Mapping[str, Array]) -> BlockVector:
        """Zᵀ gradient."""
        gradient = self._zero.replacing(gradient)
        adjoint = self._solver.solve(gradient, _REDUCTION, transposed=True)
        for (state, control), block in self._actuation.items():
            gradient[control] = gradient[control] - block.transposed_times(adjoint[state])
        return gradient.times(self._free)


class CostPreconditioner:
    """The inverse of the controls' own Hessian, to which the state adds a compact operator.

    All methods are collective.

    Args:
        create: Makes a solver for a block whose cost has derivatives.
    """

    def __init__(self, create: Callable[[str], BlockSolver]) -> None:
        self._create = create
        self._solvers: dict[str, BlockSolver] = {}
        self._costs: Mapping[str, Sparse] = {}
        self._stiffness = BlockMatrix()

    def prepare(self, costs: Mapping[str, Sparse], diagonals: Mapping[str, Array]) -> None:
        """Take on each block's cost, and the positive diagonal that stands in for a mass matrix."""
        self._diagonals = diagonals
        if costs == self._costs:
            return
        self._costs, self._stiffness = costs, BlockMatrix()
        for name, cost in costs.items():
            if _is_like_stiffness(cost):
                # A seminorm leaves constants free. They get the cost of the smoothest wave.
                floor = diagonals[name] / cost.shape[0]
                self._stiffness[name, name] = cost + Diagonal(cost.comm, floor)

    def on(self, free: Masks) -> Preconditioner:
        """The preconditioner for these unknowns."""
        inverses = {name: mask / self._diagonals[name] for name, mask in free.items()}
        for name, _ in self._stiffness:
            if name not in self._solvers:
                self._solvers[name] = self._create(name)
            self._solvers[name].prepare(self._stiffness, free)

        def precondition(residual: BlockVector) -> BlockVector:
            result = residual.times(inverses)
            for name, cost in self._costs.items():
                # Lumping triples the iterations, and in time each takes two runs over all steps.
                if isinstance(cost, Unassembled) and (name, name) not in self._stiffness:
                    result[name] = mass_solve(cost, inverses[name], residual[name], steps=8)
            for name, _ in self._stiffness:
                result |= self._solvers[name].solve(residual, 1e-4)
            return result

        return precondition


def _is_like_stiffness(cost: Sparse) -> bool:
    """Whether its rows sum to far less than their magnitudes, and not to less than zero."""
    comm, sums, norms = cost.comm, cost @ np.ones(cost.local_shape[1]), cost.row_norms
    is_indefinite = count(comm, (cost.diagonal < 0) | (sums < -1e-12 * norms))
    return not is_indefinite and total(comm, sums) < 0.2 * total(comm, norms)
