"""All constraints of a problem, each with the best way to enforce it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdeopt.convex.sets import ActiveSet, Interval
from pdeopt.discretization.constraints.integral import sample_integral
from pdeopt.discretization.constraints.pointwise import (
    DiscreteConstraint,
    sample_pointwise,
    without_fixed_rows,
)
from pdeopt.discretization.forms.masses import basis_integrals
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.sparse import Diagonal
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, uniform_value
from pdeopt.model.problem import Problem, sparsities_of
from pdeopt.parallel import Array, Indices, Mask, count, mean
from pdeopt.solvers.constraint import Constraint, Enforcement


@dataclass(frozen=True)
class _OwnDofs:
    """For each bounded row of a constraint, the one dof of a control in it, and its factor."""

    block: str
    rows: Indices
    dofs: Indices
    factors: Array


class Constraints:
    """Sorts the constraints by how they can be enforced. Creating them is collective.

    Plain bounds on one control, or on the state of an obstacle problem, are merged into a box,
    which also carries the L1 cost. A control's dof can serve one exact constraint only, so mixed
    bounds are exact if no box has claimed their dofs.

    Attributes:
        sampled: The user's constraints, in their order.
        enforced: What the solver enforces in their place.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.sampled = [
            _sampled(source, f"constraints[{k}] ({type(source).__name__})", unknowns)
            for k, source in enumerate(unknowns.problem.constraints)
        ]
        self._l1_weights = _l1_weights(unknowns.problem, unknowns)
        self._unknowns = unknowns
        self._boxes = {block: self._unbounded(block) for block in self._l1_weights}
        self._boxed: dict[str, tuple[_OwnDofs, Mask, Mask]] = {}
        others = []
        for sampled in self.sampled:
            own = _own_dofs(sampled.rows, unknowns)
            if own and len(sampled.rows.gradient) == 1:
                self._add_to_box(sampled, own)
            else:
                others.append((sampled.rows, own))

        self.enforced = [self._box_constraint(block) for block in self._boxes]
        claimed = {name: np.zeros(len(mass), bool) for name, mass in unknowns.masses.items()}
        claimed |= {name: box.is_bounded for name, box in self._boxes.items()}
        claimed |= {name: claimed[name] | (w > 0) for name, w in self._l1_weights.items()}
        for rows, own in others:
            exact = own and not count(rows.comm, claimed[own.block][own.dofs])
            if own and exact:
                claimed[own.block][own.dofs] = True
            self.enforced.append(
                replace(rows, enforcement=Enforcement.MULTIPLIER) if exact else rows
            )

    def is_boxed(self, sampled: DiscreteConstraint) -> bool:
        """Whether a box enforces the constraint."""
        return sampled.rows.name in self._boxed

    def share(self, sampled: DiscreteConstraint, amounts: Mapping[str, Array | ActiveSet]) -> Array:
        """A constraint's part of the solver's multipliers or active sets."""
        if not self.is_boxed(sampled):
            return np.asarray(amounts[sampled.rows.name], dtype=float)
        own, sets_lower, sets_upper = self._boxed[sampled.rows.name]
        found = amounts[_box_name(own.block)]
        # Where two constraints set the same bound, the multiplier goes to the first.
        binding = np.where(found > 0, sets_upper, sets_lower)
        part = np.zeros(len(sampled.rows.weights))
        part[own.rows] = (found * binding)[own.dofs] / own.factors
        return part

    def _add_to_box(self, sampled: DiscreteConstraint, own: _OwnDofs) -> None:
        interval = sampled.rows.admissible
        assert isinstance(interval, Interval)
        ends = [end[own.rows] / own.factors for end in (interval.lower, interval.upper)]
        box = self._boxes.get(own.block) or self._unbounded(own.block)
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[own.dofs] = np.maximum(lower[own.dofs], np.minimum(*ends))
        upper[own.dofs] = np.minimum(upper[own.dofs], np.maximum(*ends))
        if own.block in self._boxes and count(sampled.rows.comm, lower > upper):
            _check_crossing(sampled, own, lower, upper, self._unknowns)
            lower = np.minimum(lower, upper)
        tighter = (lower > box.lower, upper < box.upper)
        for other, *masks in self._boxed.values():
            for mask, taken in zip(masks, tighter, strict=True) if other.block == own.block else ():
                mask &= ~taken
        self._boxes[own.block] = Interval(lower, upper)
        self._boxed[sampled.rows.name] = (own, *tighter)

    def _unbounded(self, block: str) -> Interval:
        shape = self._unknowns.masses[block].shape
        return Interval(np.broadcast_to(-np.inf, shape), np.broadcast_to(np.inf, shape))

    def _box_constraint(self, block: str) -> Constraint:
        comm, mass = self._unknowns.domain.mesh.comm, self._unknowns.masses[block]
        identity = {block: Diagonal(comm, np.ones(len(mass)))}
        weights = np.where(mass > 0, mass, mean(comm, mass[mass > 0]))
        zeros, box = np.zeros(len(mass)), self._boxes[block]
        return Constraint(
            comm,
            _box_name(block),
            identity,
            zeros,
            box,
            weights,
            Enforcement.BOX,
            self._l1_weights.get(block),
        )


def _sampled(source: Any, name: str, unknowns: Unknowns) -> DiscreteConstraint:
    if isinstance(source, IntegralBounds):
        return without_fixed_rows(sample_integral(source, name, unknowns), unknowns)
    return without_fixed_rows(sample_pointwise(source, name, unknowns), unknowns)


def _check_crossing(
    sampled: DiscreteConstraint, own: _OwnDofs, lower: Array, upper: Array, unknowns: Unknowns
) -> None:
    """Raise if a box's bounds cross by more than rounding. Collective."""
    excess = lower - upper - 1e-12 * np.minimum(abs(lower), abs(upper))
    crossing = np.zeros(len(sampled.rows.weights))
    crossing[own.rows] = excess[own.dofs]
    if count(sampled.rows.comm, crossing > 0):
        amount, place = sampled.worst(crossing, unknowns)
        raise ProblemError(
            f"The bounds on the {own.block} are crossed: with {sampled.rows.name}, the "
            f"lower bound exceeds the upper bound by {amount:.3g} at {place}."
        )


def _l1_weights(problem: Problem, unknowns: Unknowns) -> dict[str, Array]:
    """For each control with an L1 cost, β times the weights of its integral. Collective."""
    l1_weights: dict[str, Array] = {}
    for (name, control), given in zip(
        unknowns.controls.items(), sparsities_of(problem), strict=True
    ):
        weight = as_expression(given, "sparsity")
        if weight == 0:
            continue
        value = uniform_value(weight).item()
        if not 0 <= value < np.inf:
            raise ProblemError(f"sparsity must be zero or a positive number, not {value}.")
        weights = basis_integrals(unknowns.assembler, control, unknowns.step.forms)
        if name in unknowns.step.dirichlet_controls:
            on_boundary = basis_integrals(unknowns.assembler, control, unknowns.step.boundary_forms)
            weights = np.where(weights != 0, weights, on_boundary)
        weights, mass = unknowns.integration_weights(name, weights), unknowns.masses[name]
        is_high = (control.ufl_element().embedded_superdegree or 0) > 1
        if is_high and count(unknowns.domain.mesh.comm, (mass > 0) & (weights <= 0)):
            raise ProblemError(
                f"sparsity needs a {name} whose basis functions have positive integrals, unlike "
                "those of degree 2 on triangles and tetrahedra. Use degree 0 or 1."
            )
        l1_weights[name] = value * weights * (mass > 0)
    return l1_weights


def _box_name(block: str) -> str:
    return f"the bounds on the {block}"


def _own_dofs(constraint: Constraint, unknowns: Unknowns) -> _OwnDofs | None:
    """Each bounded row's control dof, if it has just one and shares it with none. Collective."""
    blocks = [name for name in constraint.gradient if name in unknowns.masses]
    is_dense = constraint.enforcement is Enforcement.BORDER
    if is_dense or constraint.nonlinear or len(blocks) != 1:
        return None
    if not isinstance(constraint.admissible, Interval):
        return None
    gradient = constraint.gradient[blocks[0]]
    rows = np.flatnonzero(constraint.admissible.is_bounded).astype(np.int32)
    if isinstance(gradient, Diagonal):
        factors = gradient.diagonal[rows]
        return (
            None
            if count(constraint.comm, factors == 0)
            else _OwnDofs(blocks[0], rows, rows, factors)
        )
    entries = gradient.rows()[rows]
    first, end = gradient.mat.getOwnershipRangeColumn()
    dofs = entries.indices - first
    is_own = (
        np.all(np.diff(entries.indptr) == 1)
        and np.all((dofs >= 0) & (dofs < end - first))
        and np.bincount(dofs).max(initial=0) <= 1
    )
    return (
        None
        if count(constraint.comm, not is_own)
        else _OwnDofs(blocks[0], rows, dofs, entries.data)
    )
