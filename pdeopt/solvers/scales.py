"""The natural sizes in the optimality system of an elliptic control problem.

They come from the Jacobian's diagonals alone. In the model problem -Δy = u with cost
(‖y‖² + α‖u‖²)/2 on a grid of width h, and per unit of mass, `operator` is 4/h², `observation` is 1
and `actuation` is 1/α. Nothing here needs to be right to more than an order of magnitude.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, count, largest, mean, rough_quantile, total
from pdeopt.solvers.conditions import Gauge
from pdeopt.solvers.constraint import Constraint, Enforcement
from pdeopt.solvers.model import ADJOINT, STATE

# A block that vanishes at the solution is measured against this fraction of the others.
_FLOOR = 1e-4
_STRICT = 1e-2
# A control without a cost gets this fraction of the least curvature that the state gives it.
_FREE_CONTROL = 1e-2


def softening_of(nodes: int, dimension: int) -> float:
    """The smallest eigenvalue of a Laplacian over its diagonal, which is about 5 h²."""
    return min(5.0 * nodes ** (-2 / dimension), 1.0)


def row_weights(comm: MPI.Comm, operator: Sparse) -> Array:
    """One, but less for rows so stiff that they would drown the others, as a Robin penalty's do."""
    norms = operator.row_norms
    ceiling = 100 * rough_quantile(comm, norms, 0.25)
    return ceiling / np.maximum(norms, ceiling)


def leading_term(comm: MPI.Comm, weights: Array, term: Array) -> float:
    """The summed magnitude of the operator's term, to which the stiffest rows add nothing.

    Weighted once, such a row would still count with the state's value, the others with its load.
    """
    return total(comm, weights**2 * np.abs(term))


def constraint_reach(
    constraint: Constraint, block: str, softening: float, nodes: int
) -> tuple[float, float]:
    """xᵀGᵀWGx / xᵀx for the smoothest and for the roughest x in one block. Collective."""
    comm, gradient = constraint.comm, constraint.gradient[block]
    if constraint.enforcement is Enforcement.BORDER:
        square = total(comm, gradient.T.row_norms**2)
        return square, square
    rows = gradient.rows()
    trace = total(comm, constraint.weights * rows.power(2).sum(axis=1))
    on_constants = total(comm, constraint.weights * rows.sum(axis=1) ** 2)
    return (on_constants + softening * trace) / nodes, trace / max(
        count(comm, gradient.T.row_norms), 1
    )


def load_sizes(comm: MPI.Comm, residual: BlockVector, operator: Sparse) -> dict[str, float]:
    """The summed magnitude of each block, with its rows weighted as its gauge has them."""
    weights = dict.fromkeys((STATE, ADJOINT), row_weights(comm, operator))
    return {name: total(comm, weights.get(name, 1.0) * np.abs(r)) for name, r in residual.items()}


@dataclass(frozen=True, kw_only=True)
class Anatomy:
    """What the estimates need to know beside the Jacobian.

    Attributes:
        masses: The lumped mass of each control, zero where it is not an unknown.
        dimension: Of the domain.
        dirichlet_controls: The controls that set boundary values.
        loads: The `load_sizes` at some point that is no solution, as the size of the data.
    """

    comm: MPI.Comm
    fixed: Masks
    masses: Mapping[str, Array]
    dimension: int
    dirichlet_controls: Collection[str]
    loads: Mapping[str, float]


class ControlScales:
    """Estimates for the system in state, controls and adjoint.

    Args:
        operator: The linearized state equation, with its own rows at Dirichlet dofs too.
    """

    def __init__(self, anatomy: Anatomy, jacobian: BlockMatrix, operator: Sparse) -> None:
        self._anatomy, self._jacobian, self._equation = anatomy, jacobian, operator
        self._comm = anatomy.comm
        self._free = {name: ~mask for name, mask in anatomy.fixed.items()}
        self._nodes = max(count(self._comm, self._free[STATE]), 1)
        self._softening = softening_of(self._nodes, anatomy.dimension)
        self.discretization_error = self._nodes ** (-2 / anatomy.dimension)
        self._weights = dict.fromkeys((STATE, ADJOINT), row_weights(self._comm, operator))
        self._operator = self._state_mean(self._weights[STATE] * operator.row_norms) / 2 or 1.0
        self._observation = self._state_mean(self._row_norms(STATE, STATE))
        self._curvature: dict[str, Array] = {}
        self._smooth_curvature: dict[str, Array] = {}
        self._actuation = sum(map(self._examine_control, anatomy.masses)) / self._nodes or 1.0
        self._loads = anatomy.loads

    def _examine_control(self, name: str) -> float:
        """Estimate its curvatures. Returns the squared load that a unit of its cost buys."""
        comm, free, mass = self._comm, self._free[name], self._anatomy.masses[name]
        mass = np.where(free, mass, mean(comm, mass[free]))
        reach = self._row_norms(name, ADJOINT) * free
        # The curvature that comes through the state, for the roughest and the smoothest control.
        rough = (
            mean(comm, (reach / mass)[free] ** 2 * mass[free])
            * self._observation
            / self._operator**2
        )
        load = total(comm, reach) ** 2
        if name in self._anatomy.dirichlet_controls:
            load *= self._softening  # Smooth states feel it through their normal derivative.
        smooth = load / self._sum(name, mass) / self._nodes
        smooth *= self._observation / (self._softening * self._operator) ** 2

        own = self._row_norms(name, name)
        self._curvature[name] = np.where(
            own > 0, own, (_FREE_CONTROL * min(rough, smooth) or 1.0) * mass
        )
        # An H¹ cost is far lower for a smooth control than its diagonal says.
        cost = self._softening * self._curvature[name] + np.abs(
            self._product(name, np.ones(len(free)))
        )
        cost = np.where(own > 0, np.minimum(cost, own), self._curvature[name])
        self._smooth_curvature[name] = cost + smooth * mass
        return load / self._sum(name, cost)

    def of(self, jacobian: BlockMatrix) -> "ControlScales":
        """The estimates for a Jacobian with other control costs."""
        return ControlScales(self._anatomy, jacobian, self._equation)

    def gauges(self, x: BlockVector, forces: BlockVector) -> dict[str, Gauge]:
        """Each equation is measured against its leading term."""
        comm = self._comm
        sizes = {name: largest(comm, x[name]) for name in self._free}
        noise = {name: np.zeros(len(free)) for name, free in self._free.items()}
        for (row, column), block in self._jacobian.items():
            noise[row] += np.finfo(float).eps * sizes[column] * block.row_norms

        source = leading_term(comm, self._weights[ADJOINT], self._equation @ x[STATE])
        misfit = leading_term(comm, self._weights[STATE], self._equation.T @ x[ADJOINT])
        misfit += 1e-2 * total(comm, np.abs(forces.get(STATE, 0.0)))
        exchange = np.sqrt(
            (self._observation or self._state_stiffness(self._softening)) / self._actuation
        )
        # An infeasible problem's adjoint grows without bound, and must not excuse a wrong state.
        borrowed = min(
            _FLOOR * misfit / exchange, 10 * source + 100 * _FLOOR * self._loads[STATE] / exchange
        )
        terms = {
            ADJOINT: source + borrowed,
            STATE: misfit + _FLOOR * source * exchange,
        }
        for name, smooth in self._smooth_curvature.items():
            drive = self._sum(name, self._row_norms(name, ADJOINT) * sizes[ADJOINT])
            if name in self._anatomy.dirichlet_controls:
                drive *= np.sqrt(self._softening)
            cost = np.abs(self._product(name, x[name])) + _FLOOR * smooth * np.abs(x[name])
            terms[name] = self._sum(name, cost) + _FLOOR * drive
            sizes[name] = max(sizes[name], _FLOOR * drive / self._sum(name, smooth))

        return {
            name: Gauge.with_bounded_noise(
                comm,
                terms[name],
                sizes[name],
                noise[name],
                self._weights.get(name, 1.0),
                self._loads[name],
            )
            for name in self._free
        }

    def units(self, energy: float) -> dict[str, tuple[Array, Array]]:
        """Sizes for smooth changes. The linear equations get small ones, so that they hold."""
        stiffness = self._state_stiffness(self._softening)
        state = np.sqrt(energy / (stiffness * self._nodes))
        adjoint = state * stiffness / (self._softening * self._operator)
        ones = np.ones(len(self._free[STATE]))
        units = {
            STATE: (state * ones, _STRICT * stiffness * state * ones),
            ADJOINT: (adjoint * ones, _STRICT * self._softening * self._operator * state * ones),
        }
        for name, smooth in self._smooth_curvature.items():
            size = np.sqrt(energy / self._sum(name, smooth))
            units[name] = (np.full(len(smooth), size), size * smooth)
        return units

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
        for name in constraint.gradient:
            smooth, rough = constraint_reach(constraint, name, self._softening, self._nodes)
            if name == STATE:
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

    def _product(self, name: str, values: Array) -> Array:
        block = self._jacobian.get((name, name))
        return np.zeros(len(values)) if block is None else block @ values

    def _state_mean(self, values: Array) -> float:
        return self._sum(STATE, values) / self._nodes

    def _sum(self, block: str, values: Array) -> float:
        return total(self._comm, values * self._free[block])
