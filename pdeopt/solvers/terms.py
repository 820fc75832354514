"""The terms that enforce a constraint exactly, as a box or by a multiplier, and proximal terms."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest, total
from pdeopt.solvers.conditions import (
    Box,
    Condition,
    Gauge,
    Multiplier,
    Prediction,
    Shrinkage,
    Sides,
)
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval, zeros_name
from pdeopt.solvers.model import Model
from pdeopt.solvers.system import Point, Term

_BORDER_SLACK = 1e-6


class ConstraintTerm(Term, ABC):
    """Enforces one constraint.

    Attributes:
        stiffness: Force per unit of violation at each value: c, σ or γ times the weight.
    """

    def __init__(self, constraint: Constraint, stiffness: Array) -> None:
        self.constraint = constraint
        self.name = constraint.name
        self.stiffness = stiffness

    @abstractmethod
    def force(self, point: Point) -> Array:
        """The constraint's force at the point."""

    def merit(self, point: Point) -> float:
        """Its share of the augmented Lagrangian, (k/2) dist²(Gx + μ/k) - |μ|²/(2k)."""
        force = self.force(point)
        shift = force / self.stiffness
        excess = self.constraint.excess(self.constraint.value(point.x) + shift)
        return total(self.constraint.comm, (self.stiffness * excess) @ excess - force @ shift) / 2

    def _rounding(self, gauges: Mapping[str, Gauge]) -> Array:
        """The rounding error of Gx."""
        blocks = self.constraint.gradient.items()
        sizes = sum(block.row_norms * gauges[name].unknowns for name, block in blocks)
        return np.asarray(np.finfo(float).eps * sizes)


class BoxTerm(ConstraintTerm):
    """Bounds on the unknowns of one block, which are fixed where a bound is active."""

    def __init__(self, constraint: Constraint, stiffness: Array, fixed: Mask) -> None:
        super().__init__(constraint, stiffness)
        (self.block,) = constraint.gradient
        assert isinstance(constraint.admissible, Interval)
        self._box = Box(constraint.admissible.lower, constraint.admissible.upper, stiffness, fixed)

    def conditions(self) -> dict[str, Condition]:
        """The box replaces the block's equations."""
        return {self.block: self._box}

    def sides(self, x: BlockVector, predictions: Mapping[str, Prediction]) -> dict[str, Sides]:
        """The block's own active set."""
        return {self.name: predictions[self.block].sides}

    def force(self, point: Point) -> Array:
        """-F at the unknowns that sit on a bound."""
        x = point.x[self.block]
        held = ((x == self._box.lower) | (x == self._box.upper)) & ~self._box.fixed
        return np.where(held, -point.residual[self.block], 0.0)


class SparseBoxTerm(BoxTerm):
    """A box that carries an L1 cost. Its force is that of the bounds alone."""

    def __init__(self, constraint: Constraint, stiffness: Array, fixed: Mask) -> None:
        super().__init__(constraint, stiffness, fixed)
        assert constraint.prices is not None
        self._prices = constraint.prices

    def conditions(self) -> dict[str, Condition]:
        """Shrinkage replaces the block's equations."""
        return {self.block: Shrinkage(self._box, self._prices)}

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        """A high price is cancelled by a large force."""
        return {self.block: others[self.block].beside(self._prices)}

    def sides(self, x: BlockVector, predictions: Mapping[str, Prediction]) -> dict[str, Sides]:
        """The active set of the bounds, and the other unknowns that are zero."""
        box, sides = self._box, predictions[self.block].sides
        is_zero = (sides == 0) & ~box.fixed
        at_zero = np.where(box.lower == 0, -1, box.upper == 0)
        bounds = np.where(is_zero, at_zero, sides - 3 * np.sign(sides)).astype(np.int8)
        zeros = (is_zero & (bounds == 0)).astype(np.int8)
        return {self.name: bounds, zeros_name(self.constraint): zeros}

    def force(self, point: Point) -> Array:
        """What the cost leaves of -F at the unknowns that sit on a bound."""
        x, force = point.x[self.block], super().force(point)
        cost = np.where(
            x == 0, np.clip(force, -self._prices, self._prices), self._prices * np.sign(x)
        )
        return np.where(force == 0, 0.0, force - cost)


class MultiplierTerm(ConstraintTerm):
    """The constraint's force as a block of unknowns, free where a bound is active."""

    def __init__(self, constraint: Constraint, stiffness: Array, force: Array) -> None:
        super().__init__(constraint, stiffness)
        self._first_force = force

    def unknowns(self) -> BlockVector:
        """The force."""
        return BlockVector({self.name: self._first_force})

    def conditions(self) -> dict[str, Condition]:
        """Complementarity of the force and the bounds."""
        interval = self.constraint.admissible
        assert isinstance(interval, Interval)
        return {self.name: Multiplier(interval.lower, interval.upper, self.stiffness)}

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀμ, and Gx in the force's own rows."""
        return self.constraint.pull_back(x[self.name]) + {self.name: self.constraint.value(x)}

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """G and Gᵀ as a border."""
        return self.constraint.border()

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        """A force is as large as its effect on the equation that feels it most."""
        comm, blocks = self.constraint.comm, self.constraint.gradient.items()
        norms = {name: largest(comm, block.row_norms) for name, block in blocks}
        points = total(comm, len(self.stiffness))
        force = min(others[name].equations / norm for name, norm in norms.items() if norm) / points
        values = total(comm, np.abs(self.constraint.value(x)))
        rounding = self._rounding(others)
        # One point's violation must not drown in the sum over all of them.
        return {self.name: Gauge(values / np.sqrt(points), force, rounding, 1.0)}

    def sides(self, x: BlockVector, predictions: Mapping[str, Prediction]) -> dict[str, Sides]:
        """Where the force is free."""
        return {self.name: predictions[self.name].sides}

    def force(self, point: Point) -> Array:
        """The unknown itself."""
        return point.x[self.name]


class BorderTerm(MultiplierTerm):
    """The multipliers of a few dense rows.

    Newton's matrix gives them a little slack, since rows may be dependent, or have all their
    unknowns at bounds. It shrinks while a row's violation stays, so that the multiplier gets far.
    """

    def __init__(self, constraint: Constraint, stiffness: Array, force: Array) -> None:
        super().__init__(constraint, stiffness, force)
        self._slack = _BORDER_SLACK / stiffness
        self._latest, self._violation = BlockVector(), np.full(len(force), np.inf)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The border, with the slack in its corner."""
        if not x.is_identical(self._latest):
            violation = self.constraint.violation(x)
            stays = violation > np.maximum(self._violation / 2, 1e-12 * self.constraint.terms(x))
            self._slack = np.where(stays, self._slack / 10, self._slack)
            self._latest, self._violation = x, violation
        corner = Diagonal(self.constraint.comm, -self._slack)
        return super().jacobian(x) + {(self.name, self.name): corner}

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        """A row's terms may cancel, as for an average of zero, and then set its scale."""
        gauge = super().gauges(x, others)[self.name]
        terms = total(self.constraint.comm, gauge.noise) / np.finfo(float).eps
        return {self.name: replace(gauge, equations=gauge.equations + 1e-3 * terms)}


class GivenForces(Term):
    """Constraints whose forces are known."""

    def __init__(self, constraints: Iterable[Constraint], forces: Mapping[str, Array]) -> None:
        self._load = sum((c.pull_back(forces[c.name]) for c in constraints), BlockVector())

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀμ."""
        return self._load


class ProximalTerm(Term):
    """The extra cost ½ Σ weight (x - centre)² on one block.

    Without a centre it is the current iterate: the term then only damps the step.
    """

    def __init__(self, block: str, weight: Sparse, centre: Array | None) -> None:
        self._block, self._weight, self._centre = block, weight, centre

    def residual(self, x: BlockVector) -> BlockVector:
        """Its gradient."""
        if self._centre is None:
            return BlockVector()
        return BlockVector({self._block: self._weight @ (x[self._block] - self._centre)})

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Its Hessian."""
        return BlockMatrix({(self._block, self._block): self._weight})


def exact_term(
    model: Model,
    constraint: Constraint,
    force: Array,
    weight: float | None = None,
    cost_factor: float = 1.0,
) -> ConstraintTerm:
    """The term that enforces a constraint without a penalty, starting from this force.

    Args:
        weight: The user's c of the active set {u + λ/c > upper}.
        cost_factor: What the control's cost is multiplied by.
    """
    if constraint.enforcement is Enforcement.BORDER:
        stiffness = model.scales.penalty_range(constraint)[0] * constraint.weights
        return BorderTerm(constraint, stiffness, force)
    if constraint.enforcement is Enforcement.PENALTY:  # Only least squares copes with this.
        smooth, rough = model.scales.penalty_range(constraint)
        return MultiplierTerm(constraint, np.sqrt(smooth * rough) * constraint.weights, force)
    (block,) = (name for name in constraint.gradient if name in model.controls)
    if weight is None:
        # σ = α/c² for bounds on c u + y, with which the prediction does not depend on u.
        gradient, curvature = constraint.gradient[block], model.scales.curvature(block)
        compliance = gradient.row_norms * np.abs(gradient @ (1 / (cost_factor * curvature)))
        stiffness = 1 / np.where(compliance > 0, compliance, 1.0)
    else:
        stiffness = weight * constraint.weights
    if constraint.enforcement is Enforcement.MULTIPLIER:
        return MultiplierTerm(constraint, stiffness, force)
    kind = BoxTerm if constraint.prices is None else SparseBoxTerm
    return kind(constraint, stiffness, model.fixed[block])


def damping(model: Model) -> list[Term]:
    """The terms that keep Newton's matrix regular where a control has no cost. Collective."""
    weights = {name: model.scales.damping(name) for name in model.controls}
    return [
        ProximalTerm(name, Diagonal(model.comm, weight), None)
        for name, weight in weights.items()
        if count(model.comm, weight)
    ]
