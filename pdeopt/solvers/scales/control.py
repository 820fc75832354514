"""The typical sizes in the optimality system of an elliptic control problem.

Its Jacobian has the operator A, the tracking term's Hessian H, the cost's Hessian R and the
control's term B. On one Fourier mode each is a number, and the reduced Hessian is R + B² H / A².
H, R and B are mean row sums. A is its mean diagonal for the roughest mode, and ε times that for the
smoothest, with ε the `inverse_condition_number`. Nothing here needs to be right to more than an
order of magnitude. docs/methods.md has the formulas.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, count, mean, totals, totals_and_largest
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.scales.common import (
    MULTIPLIER_SHARE,
    inverse_condition_number,
    leading_term,
    rayleigh_quotients,
    row_weights,
)

# A block that vanishes at the solution is measured against this fraction of the others.
_FLOOR = 1e-4
# The least-squares method measures the linear equations in this fraction of their natural unit, so
# that they nearly hold throughout.
_EQUATION_UNIT = 1e-2
# A control without a cost gets this fraction of the least curvature that the state gives it.
_DAMPING = 1e-2
# Any other gets at least this fraction. A coefficient's own curvature vanishes with the adjoint.
_LEAST_COST = 1e-8


@dataclass(frozen=True)
class Evolution:
    """What the estimates need to know of a state that is a trajectory.

    Attributes:
        inertia: The share of A's diagonal that belongs to the time derivative.
    """

    steps: int
    inertia: float

    def inverse_condition_number(self, in_space: float) -> float:
        """ε for a mode that is smooth in time too, such as sin(πt / 2T)."""
        return (1 - self.inertia) * in_space + self.inertia * min(np.pi / 2 / self.steps, 1.0)


@dataclass(frozen=True, kw_only=True)
class ControlLayout:
    """What the estimates need to know beside the Jacobian.

    Attributes:
        fixed, adjoints: As in a `Model`.
        masses: The lumped mass of each control, zero where it is not an unknown.
        dimension: Of the domain.
        dirichlet_controls: The controls that set boundary values.
        undetermined: By control, the dofs whose cost may be singular although they have one.
    """

    comm: MPI.Comm
    fixed: Masks
    adjoints: Mapping[str, str]
    masses: Mapping[str, Array]
    dimension: int
    dirichlet_controls: Collection[str] = ()
    undetermined: Masks = field(default_factory=dict)
    evolution: Evolution | None = None

    def epsilon(self) -> float:
        """ε, for the dofs that one field of the state has in one step."""
        nodes = count(self.comm, ~np.concatenate([self.fixed[state] for state in self.adjoints]))
        steps = self.evolution.steps if self.evolution else 1
        return inverse_condition_number(
            max(nodes // steps // len(self.adjoints), 1), self.dimension
        )


class ControlScales:
    """The solvers' `Scales` for a system in states, controls and adjoints. All is collective.

    Args:
        operators: For each block of the state, A with its own rows at Dirichlet dofs too.
        data_sizes: For each block, the `residual_sizes` at some point that is no solution.
    """

    def __init__(
        self,
        layout: ControlLayout,
        jacobian: BlockMatrix,
        operators: Mapping[str, Sparse],
        data_sizes: Mapping[str, float],
    ) -> None:
        self._layout, self._jacobian, self._operators = layout, jacobian, operators
        self._comm, self._data_sizes = layout.comm, data_sizes
        self._free = {name: ~mask for name, mask in layout.fixed.items()}
        self._weights = _row_weights(layout, operators)
        self._sums = self._sums_of_rows()
        self._nodes = max(int(self._sums["nodes"]), 1)
        in_space = max(self._nodes // (layout.evolution.steps if layout.evolution else 1), 1)
        self.discretization_error = in_space ** (-2 / layout.dimension)
        self._epsilon = self._in_space = inverse_condition_number(in_space, layout.dimension)
        if layout.evolution:
            self._epsilon = layout.evolution.inverse_condition_number(self._in_space)

        # A Laplacian's diagonal is half its row sum.
        self._A = self._sums["A"] / self._nodes / 2 or 1.0
        self._H = self._sums["H"] / self._nodes
        self._curvature: dict[str, Array] = {}
        self._smooth_curvature: dict[str, Array] = {}
        # D = B R⁻¹ Bᵀ is what the controls leave in the state equation when they are eliminated.
        self._D = sum(map(self._examine_control, layout.masses)) / self._nodes or 1.0
        # The adjoint equation's size over the state equation's, with tracking and cost in balance.
        self._balance = np.sqrt((self._H or self._state_hessian(self._epsilon)) / self._D)

    def of(self, jacobian: BlockMatrix) -> "ControlScales":
        """The sizes for a Jacobian with other control costs."""
        return ControlScales(self._layout, jacobian, self._operators, self._data_sizes)

    def norms(self, x: BlockVector, constraint_terms: BlockVector) -> dict[str, Norm]:
        """Each equation is measured against its leading term: A y, Aᵀ p, or R u."""
        terms: dict[Any, Any] = {}
        for state, adjoint in self._layout.adjoints.items():
            operator, weights = self._operators[state], self._weights[state]
            terms[adjoint] = leading_term(weights, operator @ x[state])
            terms[state] = leading_term(weights, operator.T @ x[adjoint])
            terms["multiplier", state] = np.abs(constraint_terms.get(state, 0.0))
        for name, smooth in self._smooth_curvature.items():
            cost = np.abs(self._cost_times(name, x[name])) + _FLOOR * smooth * np.abs(x[name])
            terms[name] = cost * self._free[name]
        leading, sizes = totals_and_largest(self._comm, terms, x.only(self._free))

        rounding = {name: np.zeros(len(free)) for name, free in self._free.items()}
        found = dict.fromkeys(self._free, 0.0)
        for (row, column), block in self._jacobian.items():
            block.add_row_norms(np.finfo(float).eps * sizes[column], rounding[row])
            found[row] += np.finfo(float).eps * sizes[column] * self._sums["all", row, column]

        scales: dict[str, float] = {}
        data_sizes = dict(self._data_sizes)
        for state, adjoint in self._layout.adjoints.items():
            data_sizes[adjoint] += _FLOOR * data_sizes[state] / self._balance  # It may have none.
            scales[adjoint], scales[state] = self._equation_scales(state, leading, sizes)
        state_size = min(sizes[state] for state in self._layout.adjoints)
        for name in self._smooth_curvature:
            # A control that vanishes at the solution is measured against the term Bᵀp.
            # If p vanishes too, R u stands in, for a u that costs as much as missing all of y.
            cost_term = np.sqrt(self._sums["cost", name] * self._sums["H"]) * state_size
            adjoint_term = max(self._adjoint_term(name, sizes), cost_term)
            scales[name] = leading[name] + _FLOOR * adjoint_term
            sizes[name] = max(sizes[name], _FLOOR * adjoint_term / self._sums["smooth", name])
        return {
            name: Norm.with_bounded_rounding(
                scales[name],
                sizes[name],
                rounding[name],
                self._weights.get(name, 1.0),
                data_sizes[name],
                found[name],
            )
            for name in self._free
        }

    def units(self, objective_change: float) -> dict[str, tuple[Array, Array]]:
        """The sizes of smooth changes δ with Hessian × δ² equal to the objective's change."""
        hessian, operator = self._state_hessian(self._epsilon), self._epsilon * self._A
        size = np.sqrt(objective_change / (hessian * self._nodes))
        units = {}
        for state, adjoint in self._layout.adjoints.items():
            y = np.full(len(self._free[state]), size)
            units[state] = (y, _EQUATION_UNIT * hessian * y)
            units[adjoint] = (hessian / operator * y, _EQUATION_UNIT * operator * y)
        for name, smooth in self._smooth_curvature.items():
            size = np.sqrt(objective_change / self._sums["smooth", name])
            units[name] = (np.full(len(smooth), size), size * smooth)
        return units

    def curvature(self, block: str) -> Array:
        """R, lumped."""
        return self._curvature[block]

    def damping(self, block: str) -> Array | None:
        """What keeps Newton's matrix regular where a control has no cost."""
        if block not in self._layout.undetermined and not self._sums["no cost", block]:
            return None
        has_no_cost = (self._row_norms(block, [block]) == 0) & self._free[block]
        share = np.where(has_no_cost, 1.0, _FLOOR * self._layout.undetermined.get(block, 0.0))
        return self._curvature[block] * share

    def coupling(self, block: str) -> float:
        """The reduced Hessian's largest eigenvalue over α."""
        return self._sums["smooth", block] / self._sums["curvature", block]

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """1/γ = Σ GᵀWG / Hessian over the blocks that the constraint holds."""
        smooth_compliance = rough_compliance = 0.0
        for name in constraint.gradient:
            smooth, rough = rayleigh_quotients(constraint, name, self._in_space, self._nodes)
            if name in self._layout.adjoints:
                smooth_compliance += smooth / self._state_hessian(self._epsilon)
                rough_compliance += rough / self._state_hessian(1.0)
            else:
                free = self._free[name]
                smooth_compliance += rough / mean(self._comm, self._smooth_curvature[name][free])
                rough_compliance += rough / mean(self._comm, self._curvature[name][free])
        return 1 / (smooth_compliance or 1.0), 1 / (rough_compliance or 1.0)

    def _sums_of_rows(self) -> dict[Any, float]:
        """All that needs no earlier sum, in one reduction. Most run over the free rows."""
        free, states = self._free, self._layout.adjoints
        weights = dict.fromkeys(free, 1.0) | self._weights
        terms: dict[Any, Any] = {
            "nodes": [np.count_nonzero(free[y]) for y in states],
            "A": [(weights[y] * self._operators[y].row_norms) @ free[y] for y in states],
            "H": [self._row_norms(y, states) @ free[y] for y in states],
        }
        for (row, column), block in self._jacobian.items():
            rows = weights[row] * block.row_norms
            terms["all", row, column], terms["free", row, column] = rows.sum(), rows @ free[row]
        for name, mass in self._layout.masses.items():
            own, B = free[name], self._row_norms(name, states.values())
            # A coefficient acts on the state's gradient, so that the entries of a row cancel.
            loads = (self._jacobian.get((p, name)) for p in states.values())
            net_loads = [np.abs(b @ (1.0 * own)) for b in loads if b]
            terms["net load", name] = [load.sum() for load in net_loads]
            terms["loaded", name] = [np.count_nonzero(load) for load in net_loads]
            terms["load", name], terms["B²", name] = B[own], B[own] ** 2 / mass[own]
            terms["dofs", name], terms["mass", name] = own, mass[own]
            terms["no cost", name] = own & (self._row_norms(name, [name]) == 0)
        return dict(zip(terms, totals(self._comm, *terms.values()), strict=True))

    def _examine_control(self, name: str) -> float:
        """Estimate its reduced Hessian. Returns (Σ B)² / Σ R, its share of Σ D."""
        sums, free = self._sums, self._free[name]
        dofs, load, net_load = (
            max(sums["dofs", name], 1),
            sums["load", name],
            sums["net load", name],
        )
        mass = np.where(free, self._layout.masses[name], sums["mass", name] / dofs)
        squared_load = min(load, max(3 * net_load, np.sqrt(self._epsilon) * load)) ** 2
        if name in self._layout.dirichlet_controls:
            squared_load *= self._epsilon  # Smooth states feel it through their normal derivative.
        # B² / A² per unit of mass, for a single basis function and for a constant control.
        # The load of one unknown may be spread over many equations, as that of a Constant is.
        rough = sums["B²", name] / max(dofs, sums["loaded", name]) / self._A**2
        smooth = squared_load / sums["mass", name] / self._nodes / (self._epsilon * self._A) ** 2
        least, smooth = min(rough, smooth), smooth * self._H

        R = self._row_norms(name, [name])
        cost = np.maximum(R, _LEAST_COST * least * self._H * mass)
        damping = (_DAMPING * least * (self._H or self._slope_over_state()) or 1.0) * mass
        self._curvature[name] = np.where(R > 0, cost, damping)
        # An H¹ cost is far lower for a smooth control than its row sum says.
        on_constants = np.abs(self._cost_times(name, np.ones(len(free))))
        smooth_R = np.minimum(self._in_space * self._curvature[name] + on_constants, R)
        smooth_R = np.where(R > 0, smooth_R, self._curvature[name])
        self._smooth_curvature[name] = smooth_R + smooth * mass
        parts = (smooth_R, self._smooth_curvature[name], self._curvature[name])
        sums["cost", name], sums["smooth", name], sums["curvature", name] = totals(
            self._comm, *(part * free for part in parts)
        )
        return squared_load / sums["cost", name]

    def _slope_over_state(self) -> float:
        """What has the units of H if the objective is linear. Zero if the equation has no data."""
        slope = sum(self._data_sizes[state] for state in self._layout.adjoints)
        source = sum(self._data_sizes[adjoint] for adjoint in self._layout.adjoints.values())
        return slope * self._epsilon * self._A / source if source else 0.0

    def _equation_scales(
        self, state: str, leading: Mapping[Any, float], sizes: Mapping[str, float]
    ) -> tuple[float, float]:
        """The sizes of the state equation and of the adjoint equation: Σ|A y| and Σ|Aᵀ p|.

        Either may vanish at the solution, and then borrows from the other.
        """
        adjoint = self._layout.adjoints[state]
        source, misfit = leading[adjoint], leading[state]
        for other, its_adjoint in self._layout.adjoints.items():
            if other != state:
                source += self._first_order_term(adjoint, other, sizes)
                misfit += self._first_order_term(state, its_adjoint, sizes)
        misfit += MULTIPLIER_SHARE * leading["multiplier", state]
        ratio = self._balance
        # An infeasible problem's adjoint grows without bound, and must not excuse a wrong state.
        most = 10 * source + 100 * _FLOOR * self._data_sizes[state] / ratio
        return source + min(_FLOOR * misfit / ratio, most), misfit + _FLOOR * source * ratio

    def _first_order_term(self, row: str, column: str, sizes: Mapping[str, float]) -> float:
        """The size of another state's term, were it a first derivative that does not cancel.

        That is all that the equation of a pressure, div w = 0, can be measured against.
        """
        return np.sqrt(self._epsilon) * self._sums.get(("free", row, column), 0.0) * sizes[column]

    def _adjoint_term(self, control: str, sizes: Mapping[str, float]) -> float:
        """A bound on Σ|Bᵀp|."""
        adjoints = self._layout.adjoints.values()
        term = sum(self._sums.get(("free", control, p), 0.0) * sizes[p] for p in adjoints)
        if control in self._layout.dirichlet_controls:
            term *= np.sqrt(self._epsilon)  # It is a normal derivative, which is smaller by h.
        return term

    def _state_hessian(self, share: float) -> float:
        """H + A²/D, the cost of moving the state, for a mode with this share of A's diagonal."""
        return self._H + (share * self._A) ** 2 / self._D

    def _row_norms(self, row: str, columns: Iterable[str]) -> Array:
        blocks = (self._jacobian.get((row, column)) for column in columns)
        return sum((block.row_norms for block in blocks if block), np.zeros(len(self._free[row])))

    def _cost_times(self, name: str, values: Array) -> Array:
        block = self._jacobian.get((name, name))
        return np.zeros(len(values)) if block is None else block @ values


def residual_sizes(
    layout: ControlLayout, residual: BlockVector, operators: Mapping[str, Sparse]
) -> dict[str, float]:
    """The summed magnitude of each block, with its rows weighted as in its norm. Collective."""
    weights = _row_weights(layout, operators)
    finite = {name: np.nan_to_num(np.abs(part), posinf=0.0) for name, part in residual.items()}
    terms = (weights.get(name, 1.0) * part for name, part in finite.items())
    return dict(zip(finite, totals(layout.comm, *terms), strict=True))


def _row_weights(layout: ControlLayout, operators: Mapping[str, Sparse]) -> dict[str, Array]:
    weights = {state: row_weights(layout.comm, operators[state]) for state in layout.adjoints}
    return weights | {adjoint: weights[state] for state, adjoint in layout.adjoints.items()}
