"""The natural sizes in the optimality system of an elliptic control problem.

They come from the Jacobian's diagonals alone. In the model problem -Δy = u with cost
(‖y‖² + α‖u‖²)/2 on a grid of width h, and per unit of mass, `operator` is 4/h², `observation` is 1
and `actuation` is 1/α. Nothing here needs to be right to more than an order of magnitude.
"""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.parallel import Array, count, largest, mean, total
from pdeopt.solvers.conditions import Gauge
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import ADJOINT, STATE

# A block that vanishes at the solution is measured against this fraction of the others.
_FLOOR = 1e-4
# A control without a cost is given this fraction of the least curvature that it gets from the state.
_FREE_CONTROL = 1e-2


class ControlScales:
    """Estimates for the system in state, controls and adjoint.

    Args:
        masses: The lumped mass of each control, zero where it is not an unknown.
        dimension: Of the domain.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        jacobian: BlockMatrix,
        fixed: Masks,
        masses: Mapping[str, Array],
        dimension: int,
    ) -> None:
        self._comm, self._jacobian, self._masses = comm, jacobian, masses
        self._free = {name: ~mask for name, mask in fixed.items()}
        self._nodes = max(count(comm, self._free[STATE]), 1)
        # The smallest eigenvalue of a Laplacian over its diagonal is about 5 h².
        self._softening = min(5.0 * self._nodes ** (-2 / dimension), 1.0)
        self._operator = self._state_mean(self._row_norms(ADJOINT, STATE)) / 2 or 1.0
        self._observation = self._state_mean(self._row_norms(STATE, STATE))

        self._curvature, self._smooth_curvature, self._actuation = {}, {}, 0.0
        for name, mass in masses.items():
            mass = np.where(mass > 0, mass, mean(comm, mass[mass > 0]))
            reach = self._row_norms(name, ADJOINT) * self._free[name]
            rough = total(comm, reach**2 / mass) / total(comm, self._free[name])
            rough *= self._observation / self._operator**2
            own = self._row_norms(name, name)
            self._curvature[name] = np.where(own > 0, own, (_FREE_CONTROL * rough or 1.0) * mass)
            # A smooth control is spread over its own nodes, and the state that it causes over all.
            smooth = self._observation / (self._softening * self._operator) ** 2 / self._nodes
            smooth *= total(comm, reach) ** 2 / total(comm, mass * self._free[name])
            self._smooth_curvature[name] = self._curvature[name] + smooth * mass
            self._actuation += total(comm, reach) ** 2 / self._sum(name, self._curvature[name])
        self._actuation = self._actuation / self._nodes or 1.0

    def gauges(self, x: BlockVector) -> dict[str, Gauge]:
        """Each equation is measured against its leading term."""
        comm = self._comm
        sizes = {name: largest(comm, x[name]) for name in self._free}
        source = total(comm, np.abs(self._jacobian[ADJOINT, STATE] @ x[STATE]))
        misfit = total(comm, np.abs(self._jacobian[STATE, ADJOINT] @ x[ADJOINT]))
        exchange = np.sqrt(self._state_stiffness(self._softening) / self._actuation)
        exchange = np.sqrt(self._observation / self._actuation) or exchange
        forces = {
            ADJOINT: source + _FLOOR * misfit / exchange,
            STATE: misfit + _FLOOR * source * exchange,
        }
        reaches = dict(sizes)
        for name, curvature in self._curvature.items():
            smooth = self._smooth_curvature[name]
            drive = self._sum(name, self._row_norms(name, ADJOINT) * sizes[ADJOINT])
            forces[name] = self._sum(name, (curvature + _FLOOR * smooth) * np.abs(x[name]))
            forces[name] += _FLOOR * drive
            reaches[name] = max(sizes[name], _FLOOR * drive / self._sum(name, smooth))
        noise = BlockVector({name: np.zeros(len(free)) for name, free in self._free.items()})
        for (row, column), block in self._jacobian.items():
            noise += {row: np.finfo(float).eps * sizes[column] * block.row_norms}
        return {name: Gauge(forces[name], reaches[name], noise[name]) for name in self._free}

    def curvature(self, block: str) -> Array:
        """The lumped Hessian of the control's cost, α times the mass."""
        return self._curvature[block]

    def damping(self, block: str) -> Array:
        """What keeps Newton's matrix regular where a control has no cost."""
        return self._curvature[block] * ((self._row_norms(block, block) == 0) & self._free[block])

    def coupling(self, block: str) -> float:
        """The reduced Hessian's largest eigenvalue over α."""
        smooth, own = self._smooth_curvature[block], self._curvature[block]
        return self._sum(block, smooth) / self._sum(block, own)

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """The penalties at which the constraint is as stiff as the unknowns that it holds."""
        soft = stiff = 0.0
        for name, block in constraint.gradient.items():
            rows = block.rows()
            squares = np.asarray(rows.power(2).sum(axis=1))
            touched = max(count(self._comm, block.T.row_norms), 1)
            rough = total(self._comm, constraint.weights * squares) / touched
            if name == STATE:
                constant = total(self._comm, constraint.weights * rows.sum(axis=1) ** 2)
                smooth = (constant + self._softening * rough * touched) / self._nodes
                soft += smooth / self._state_stiffness(self._softening)
                stiff += rough / self._state_stiffness(1.0)
            else:
                free = self._free[name]
                soft += rough / mean(self._comm, self._smooth_curvature[name][free])
                stiff += rough / mean(self._comm, self._curvature[name][free])
        return 1 / (soft or 1.0), 1 / (stiff or 1.0)

    def _state_stiffness(self, softening: float) -> float:
        """The cost of moving the state, through tracking and through the control it takes."""
        return self._observation + (softening * self._operator) ** 2 / self._actuation

    def _row_norms(self, row: str, column: str) -> Array:
        block = self._jacobian.get((row, column))
        return np.zeros(len(self._free[row])) if block is None else block.row_norms

    def _state_mean(self, values: Array) -> float:
        return self._sum(STATE, values) / self._nodes

    def _sum(self, block: str, values: Array) -> float:
        return total(self._comm, values * self._free[block])
