"""The terms that enforce a constraint exactly, as a box or by a multiplier, and further costs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from pdeopt.convex.sets import ActiveSet, Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, largest, total
from pdeopt.solvers.constraint import Constraint, Enforcement, zeros_name
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.system.conditions import (
    Box,
    Complementarity,
    Condition,
    LinearCondition,
    Shrinkage,
)
from pdeopt.solvers.system.system import Evaluation, Term

_BORDER_REGULARIZATION = 1e-6
# The share of a step's curvature from which damping falls, and the factor by which it may.
_MOST_DAMPING, _LEAST_DAMPING = 0.1, 1e-12


class ConstraintTerm(Term, ABC):
    """Enforces one constraint.

    Attributes:
        stiffness: The k of λ = k × violation: c, σ or γ times the weight.
    """

    def __init__(self, constraint: Constraint, stiffness: Array) -> None:
        self.constraint = constraint
        self.name = constraint.name
        self.stiffness = stiffness

    @abstractmethod
    def multiplier(self, point: Evaluation) -> Array:
        """The constraint's multiplier at the point."""

    def merit(self, point: Evaluation) -> float:
        """The augmented Lagrangian's term (k/2) dist²(Gx + λ/k) - |λ|²/(2k)."""
        multiplier = self.multiplier(point)
        shift = multiplier / self.stiffness
        excess = self.constraint.excess(self.constraint.value(point.x) + shift)
        return (
            total(self.constraint.comm, (self.stiffness * excess) @ excess - multiplier @ shift) / 2
        )

    def _rounding(self, norms: Mapping[str, Norm]) -> Array:
        """The rounding error of Gx."""
        blocks = self.constraint.gradient.items()
        sizes = sum(block.row_norms * norms[name].unknown_scale for name, block in blocks)
        return np.asarray(np.finfo(float).eps * sizes)


class BoxTerm(ConstraintTerm):
    """Bounds on the unknowns of one block, which are fixed where a bound is active."""

    def __init__(self, constraint: Constraint, stiffness: Array, fixed: Mask) -> None:
        super().__init__(constraint, stiffness)
        (self.block,) = constraint.gradient
        assert isinstance(constraint.admissible, Interval)
        self._box = Box(constraint.admissible.lower, constraint.admissible.upper, stiffness, fixed)
        ends = np.concatenate([self._box.lower, self._box.upper])
        self._extent = largest(constraint.comm, ends[np.isfinite(ends)])

    def conditions(self) -> dict[str, Condition]:
        """The box replaces the block's equations."""
        return {self.block: self._box}

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """The bounds tell the block's size better than the adjoint does, which may be wild."""
        norm = others[self.block]
        if not 0 < self._extent < norm.unknown_scale:
            return {self.block: norm}
        size = max(self._extent, largest(self.constraint.comm, x[self.block]))
        return {self.block: replace(norm, unknown_scale=size)}

    def active_sets(
        self, x: BlockVector, linearized: Mapping[str, LinearCondition]
    ) -> dict[str, ActiveSet]:
        """The block's own active set."""
        return {self.name: linearized[self.block].active_set}

    def multiplier(self, point: Evaluation) -> Array:
        """-F at the unknowns that sit on a bound."""
        x = point.x[self.block]
        held = ((x == self._box.lower) | (x == self._box.upper)) & ~self._box.fixed
        return np.where(held, -point.residual[self.block], 0.0)

    def active_set_at(self, point: Evaluation) -> ActiveSet:
        """The block's set of the bounds that the point lies on, and is not drawn away from."""
        x, multiplier, box = point.x[self.block], self.multiplier(point), self._box
        at_upper, at_lower = (
            (x == box.upper) & (multiplier >= 0),
            (x == box.lower) & (multiplier <= 0),
        )
        return (np.where(at_upper, 1, -1 * at_lower) * ~box.fixed).astype(np.int8)


class SparseBoxTerm(BoxTerm):
    """A box that carries an L1 cost. Its multiplier is that of the bounds alone."""

    def __init__(self, constraint: Constraint, stiffness: Array, fixed: Mask) -> None:
        super().__init__(constraint, stiffness, fixed)
        assert constraint.l1_weights is not None
        self._l1_weights = constraint.l1_weights

    def conditions(self) -> dict[str, Condition]:
        """Shrinkage replaces the block's equations."""
        return {self.block: Shrinkage(self._box, self._l1_weights)}

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """A large w cancels against a large gradient, and leaves its rounding error."""
        return {self.block: super().norms(x, others)[self.block].with_terms(self._l1_weights)}

    def active_sets(
        self, x: BlockVector, linearized: Mapping[str, LinearCondition]
    ) -> dict[str, ActiveSet]:
        """The active set of the bounds, and the other unknowns that are zero."""
        box, active = self._box, linearized[self.block].active_set
        is_zero = (active == 0) & ~box.fixed
        at_zero = np.where(box.lower == 0, -1, box.upper == 0)
        bounds = np.where(is_zero, at_zero, active - 3 * np.sign(active)).astype(np.int8)
        zeros = (is_zero & (bounds == 0)).astype(np.int8)
        return {self.name: bounds, zeros_name(self.constraint): zeros}

    def multiplier(self, point: Evaluation) -> Array:
        """What the cost leaves of -F at the unknowns that sit on a bound."""
        x, multiplier = point.x[self.block], super().multiplier(point)
        cost = np.where(
            x == 0,
            np.clip(multiplier, -self._l1_weights, self._l1_weights),
            self._l1_weights * np.sign(x),
        )
        return np.where(multiplier == 0, 0.0, multiplier - cost)

    def active_set_at(self, point: Evaluation) -> ActiveSet:
        """The active set with the signs, as `Shrinkage` encodes them."""
        signs = np.sign(point.x[self.block]) * ~self._box.fixed
        return np.where(signs, 3 * signs + super().active_set_at(point), 0).astype(np.int8)


class MultiplierTerm(ConstraintTerm):
    """The constraint's multiplier as a block of unknowns, free where a bound is active."""

    def __init__(self, constraint: Constraint, stiffness: Array, multiplier: Array) -> None:
        super().__init__(constraint, stiffness)
        self._first_multiplier = multiplier

    def unknowns(self) -> BlockVector:
        """The multiplier."""
        return BlockVector({self.name: self._first_multiplier})

    def conditions(self) -> dict[str, Condition]:
        """Complementarity of the multiplier and the bounds."""
        interval = self.constraint.admissible
        assert isinstance(interval, Interval)
        return {self.name: Complementarity(interval.lower, interval.upper, self.stiffness)}

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀλ, and Gx in the multiplier's own rows."""
        return self.constraint.transposed_times(x[self.name]) + {
            self.name: self.constraint.value(x)
        }

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """G and Gᵀ as a border."""
        return self.constraint.border()

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """The multiplier's scale is the least at which Gᵀλ matches an equation's scale."""
        comm, blocks = self.constraint.comm, self.constraint.gradient.items()
        rows = {name: largest(comm, block.row_norms) for name, block in blocks}
        points = total(comm, len(self.stiffness))
        effects = (others[name].residual_scale / row for name, row in rows.items() if row)
        multiplier = min(effects, default=1.0) / points
        values = total(comm, np.abs(self.constraint.value(x)))
        rounding = self._rounding(others)
        # One point's violation must not drown in the sum over all of them.
        return {self.name: Norm(values / np.sqrt(points), multiplier, rounding, 1.0)}

    def active_sets(
        self, x: BlockVector, linearized: Mapping[str, LinearCondition]
    ) -> dict[str, ActiveSet]:
        """Where the multiplier is free."""
        return {self.name: linearized[self.name].active_set}

    def multiplier(self, point: Evaluation) -> Array:
        """The unknown itself."""
        return point.x[self.name]


class BorderTerm(MultiplierTerm):
    """The multipliers of a few dense rows.

    Rows may be dependent, or have all their unknowns at bounds, so Newton's matrix gets a small
    dual regularization -δ in its corner. δ falls while a row's violation does not, since the
    multiplier's step is at most the violation over δ.
    """

    def __init__(self, constraint: Constraint, stiffness: Array, multiplier: Array) -> None:
        super().__init__(constraint, stiffness, multiplier)
        self._delta = _BORDER_REGULARIZATION / stiffness
        self._latest, self._violation = BlockVector(), np.full(len(multiplier), np.inf)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The border, with -δ in its corner."""
        if not x.is_identical(self._latest):
            violation = self.constraint.violation(x)
            stays = violation > np.maximum(
                self._violation / 2, 1e-12 * self.constraint.term_sizes(x)
            )
            self._delta = np.where(stays, self._delta / 10, self._delta)
            self._latest, self._violation = x, violation
        corner = Diagonal(self.constraint.comm, -self._delta)
        return super().jacobian(x) + {(self.name, self.name): corner}

    def stiffen(self) -> None:
        """Lower δ."""
        self._delta = self._delta / 10

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """A row's terms may cancel, as for an average of zero, and then set its scale."""
        norm = super().norms(x, others)[self.name]
        terms = self.constraint.term_sizes(x)
        scale = norm.residual_scale + 1e-3 * total(self.constraint.comm, terms)
        return {
            self.name: replace(norm, residual_scale=scale, rounding=np.finfo(float).eps * terms)
        }


class GivenMultipliers(Term):
    """Constraints whose multipliers are known."""

    def __init__(self, constraints: Iterable[Constraint], multipliers: Mapping[str, Array]) -> None:
        self._load = sum(
            (c.transposed_times(multipliers[c.name]) for c in constraints), BlockVector()
        )

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀλ."""
        return self._load


class ExtraCost(Term):
    """The further cost ½ x · weight x on one block."""

    def __init__(self, block: str, weight: Sparse) -> None:
        self._block, self._weight = block, weight

    def residual(self, x: BlockVector) -> BlockVector:
        """The term's gradient."""
        return BlockVector({self._block: self._weight @ x[self._block]})

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The term's Hessian."""
        return BlockMatrix({(self._block, self._block): self._weight})


class Damping(Term):
    """A cost of the step, which keeps Newton's matrix regular where a control has none of its own.

    It adds nothing to the residual. Its share of the curvature along a step is the share of the
    gradient that the step leaves. So it starts from an estimate, and falls where that is large.
    """

    is_damping = True

    def __init__(self, model: Model, weights: Mapping[str, Array]) -> None:
        self._model, self._factor = model, 1.0
        self._matrix = BlockMatrix({(n, n): Diagonal(model.comm, w) for n, w in weights.items()})

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The term's Hessian."""
        return self._matrix

    def relax(self, change: BlockVector, jacobian: BlockMatrix) -> bool:
        """Aim at a tenth of the share that is borne."""
        own, whole = self._curvatures(change, jacobian)
        if not own > _MOST_DAMPING * abs(whole) or self._factor <= _LEAST_DAMPING:
            return False
        fall = float(np.clip(_MOST_DAMPING / 10 * abs(whole - own) / own, 1e-4, 0.1))
        self._factor *= fall
        self._matrix = BlockMatrix({key: block.times(fall) for key, block in self._matrix.items()})
        return True

    def bears(self, change: BlockVector, jacobian: BlockMatrix) -> bool:
        """Whether the change has next to no other curvature."""
        own, whole = self._curvatures(change, jacobian)
        return abs(whole - own) < _MOST_DAMPING * own

    def _curvatures(self, change: BlockVector, jacobian: BlockMatrix) -> tuple[float, float]:
        """The curvature along the change: this term's, and the whole system's."""
        comm, change = self._model.comm, change.only(primal_blocks(self._model))
        return change.dot(self._matrix @ change, comm), change.dot(jacobian @ change, comm)


def exact_term(
    model: Model,
    constraint: Constraint,
    multiplier: Array,
    weight: float | None = None,
    cost_factor: float = 1.0,
) -> ConstraintTerm:
    """The term that enforces a constraint without a penalty, starting from this multiplier.

    Args:
        weight: The user's c of the active set {u + λ/c > upper}.
        cost_factor: What the control's cost is multiplied by.
    """
    if constraint.enforcement is Enforcement.BORDER:
        stiffness = model.scales.penalty_range(constraint)[0] * constraint.weights
        return BorderTerm(constraint, stiffness, multiplier)
    if constraint.is_penalized:  # Only least squares copes with this.
        smooth, rough = model.scales.penalty_range(constraint)
        return MultiplierTerm(constraint, np.sqrt(smooth * rough) * constraint.weights, multiplier)
    (block,) = (name for name in constraint.gradient if name in model.controls)
    if weight is None:
        # σ = α/c² for bounds on c u + y, with which the condition does not depend on u.
        gradient, curvature = constraint.gradient[block], model.scales.curvature(block)
        compliance = gradient.row_norms * np.abs(gradient @ (1 / (cost_factor * curvature)))
        stiffness = 1 / np.where(compliance > 0, compliance, 1.0)
    else:
        stiffness = weight * constraint.weights
    if constraint.enforcement is Enforcement.MULTIPLIER:
        return MultiplierTerm(constraint, stiffness, multiplier)
    kind = BoxTerm if constraint.l1_weights is None else SparseBoxTerm
    return kind(constraint, stiffness, model.fixed[block])


def damping(model: Model) -> list[Term]:
    """The `Damping`, if a control has no cost somewhere. Collective."""
    found = {name: model.scales.damping(name) for name in model.controls}
    weights = {name: weight for name, weight in found.items() if weight is not None}
    return [Damping(model, weights)] if weights else []
