"""Constraints and the L1 cost as slacks and duals in cones."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse

from pdeopt.convex.cones import Direction
from pdeopt.convex.sets import ActiveSet, Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, Mask, largest, total
from pdeopt.solvers.constraint import Constraint, Enforcement, zeros_name
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.system.conditions import Condition, Equations
from pdeopt.solvers.system.sizes import constraint_error
from pdeopt.solvers.system.system import Term

# A pair is well centred if s ∘ z is within this factor of its target.
_CENTRED = 10.0


class Barrier(Term):
    """A constraint as slacks s = E(Gx + offset) + h in cones, with duals z and the multiplier -Eᵀz.

    On the central path, s ∘ z = μ w e with the `weights` w. All methods are collective.

    Args:
        size: What counts as a large slack.

    Attributes:
        weights: Each cone's share of the region where the constraint holds. They sum to one.
    """

    def __init__(self, constraint: Constraint, size: float) -> None:
        self.constraint, self.size = constraint, size
        cones = constraint.admissible.cones()
        if cones is None:
            raise Stalled(f"the interior-point method does not treat {constraint.name}")
        self._cones = cones
        weights = constraint.weights[:: constraint.admissible.width][self._cones.points]
        self.weights = weights / (total(constraint.comm, weights) or 1.0)

    def start(self, x: BlockVector, multiplier: Array, mu: float, margin: float) -> None:
        """Choose a pair (s, z) that is well centred for μ, and near to x and the multiplier.

        Where both would vanish, the slack becomes `margin`. It need not agree with x.
        """
        exact, stiffness = self._slack_at(x), mu * self.weights / margin**2
        dual = self._cones.dual(multiplier, self.constraint.value(x), mu * self.weights)
        centrality = (exact * dual).sum(axis=0) / (mu * self.weights)
        radius = margin * np.sqrt(np.clip(centrality, 1 / _CENTRED, _CENTRED))
        trial = exact - dual / stiffness
        self.slack = self._cones.smoothed_projection(trial, radius)
        self.dual = stiffness * self._cones.smoothed_projection(-trial, radius)
        # Carried along, since recomputing it would feed rounding errors to the stiff barrier.
        self._infeasibility = exact - self.slack

    def regularize(self, delta: float) -> None:
        """Set the dual regularization δ of the next steps. Only bounds on the state use it."""

    @property
    def multiplier(self) -> Array:
        """-Eᵀz."""
        return self._cones.multiplier(self.dual)

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀ times the multiplier."""
        return self.constraint.transposed_times(self.multiplier)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ Eᵀ W⁻² E G. The directions that follow belong to this matrix."""
        return self.constraint.hessian(self._stiffness())

    def affine_direction(self) -> Direction:
        """The direction that makes the slacks agree with x and aims at μ = 0, while x stays."""
        self._centering = self._linearization.centering(0.0, None)
        dual = self._centering - self._linearization.stiffness_times(self._infeasibility)
        return self._completed(Direction(self._infeasibility, dual))

    def centering_direction(self) -> Direction:
        """The direction that makes the slacks agree with x and keeps each s · z, while x stays.

        It also aligns the multiplier on a ball with its values, which it may miss by as much as √μ.
        """
        dual = self._linearization.centering((self.slack * self.dual).sum(axis=0), None)
        dual = dual - self._linearization.stiffness_times(self._infeasibility)
        return self._completed(Direction(self._infeasibility, dual))

    def multiplier_after(self, direction: Direction) -> Array:
        """The multiplier after a full step."""
        return self._cones.multiplier(self.dual + direction.dual)

    def recentered(self, predictor: Direction, mu: float) -> Direction:
        """Mehrotra's correction of the predictor, which aims at μ, while x stays."""
        centering = self._linearization.centering(mu * self.weights, predictor)
        return predictor + self._completed(Direction(0 * centering, centering - self._centering))

    def corrected(self, direction: Direction, mu: float, length: float) -> Direction:
        """Gondzio's correction, which keeps s ∘ z near μ over a step of this length."""
        target = mu * self.weights
        dual = self._linearization.correction(
            direction, length, target / _CENTRED, target * _CENTRED
        )
        return direction + self._completed(Direction(0 * dual, dual))

    def response(self, change: BlockVector) -> Direction:
        """What a change of x adds to a direction."""
        slack = self._slack_change(change)
        return self._completed(Direction(slack, -self._linearization.stiffness_times(slack)))

    def residual_change(self, direction: Direction, change: BlockVector) -> BlockVector:
        """What a full step does to the barrier's share of the residual."""
        return self.constraint.transposed_times(self._cones.multiplier(direction.dual))

    def advance(self, direction: Direction, length: float) -> None:
        """Take this much of the step."""
        self.slack = self.slack + length * direction.slack
        self.dual = self.dual + length * direction.dual
        self._infeasibility = (1 - length) * self._infeasibility

    def inverse_step_limit(self, direction: Direction) -> float:
        """One over the length at which the step leaves a cone."""
        pairs = ((self.slack, direction.slack), (self.dual, direction.dual))
        limits = [self._cones.inverse_step_limit(*pair).max(initial=0.0) for pair in pairs]
        return largest(self.constraint.comm, limits)

    def gap(self, direction: Direction | None = None, length: float = 0.0) -> float:
        """s · z, now or after this much of a step."""
        slack, dual = self.slack, self.dual
        if direction is not None:
            slack, dual = slack + length * direction.slack, dual + length * direction.dual
        return total(self.constraint.comm, np.vdot(slack, dual))

    def error(self, x: BlockVector, objective: float) -> float:
        """How much it matters that the constraint's values differ from what the slacks say."""
        defect = abs(self._cones.embedding.T) @ np.abs(self._slack_at(x) - self.slack).ravel()
        return constraint_error(self.constraint, x, self.multiplier, defect, objective, self.size)

    def dual_value(self, x: BlockVector) -> float:
        """The constraint's share of the Lagrangian."""
        return -total(self.constraint.comm, np.vdot(self.dual, self._slack_at(x)))

    def indicated_set(self, predictor: Direction) -> ActiveSet:
        """The active set: where a step towards μ = 0 shrinks the slack more than the dual.

        This is Tapia's indicator, which needs no scale for either.
        """
        multiplier = self._cones.multiplier(self.dual * self._is_active(predictor))
        signs = (
            multiplier
            if self.constraint.admissible.width == 1
            else self.constraint.magnitudes(multiplier)
        )
        return np.sign(signs).astype(np.int8)

    def _is_active(self, predictor: Direction) -> Mask:
        min_eigenvalue = self._cones.min_eigenvalue
        shrinkage = min_eigenvalue(self.slack + predictor.slack) / min_eigenvalue(self.slack)
        return shrinkage < 1 + predictor.dual[0] / self.dual[0]

    def _stiffness(self) -> scipy.sparse.sparray:
        self._linearization = self._cones.linearize(self.slack, self.dual)
        return self._linearization.stiffness()

    def _completed(self, direction: Direction) -> Direction:
        return direction

    def _slack_change(self, change: BlockVector) -> Array:
        return self._cones.slack_change(self.constraint.derivative(change))

    def _slack_at(self, x: BlockVector) -> Array:
        return self._cones.slack(self.constraint.value(x))


class _RegularizedBarrier(Barrier):
    """Bounds with a dual regularization δ: Δs = E G Δx + δ Δz/z.

    Where the multiplier is a point measure, the slack is of order μ h², and the linear solver
    cannot resolve the stiffness z/s. The regularization makes that z/(s + δ). It leaves an
    infeasibility δ Δz/z, which later steps remove.
    """

    _delta = 0.0

    def regularize(self, delta: float) -> None:
        self._delta = delta

    def advance(self, direction: Direction, length: float) -> None:
        added = self._delta * direction.dual / self.dual
        super().advance(direction, length)
        self._infeasibility = self._infeasibility - length * added

    def _stiffness(self) -> scipy.sparse.sparray:
        self._linearization = self._cones.linearize(self.slack, self.dual)
        return self._cones.linearize(self.slack + self._delta, self.dual).stiffness()

    def _completed(self, direction: Direction) -> Direction:
        dual = direction.dual * self.slack / (self.slack + self._delta)
        return Direction(direction.slack + self._delta * dual / self.dual, dual)


class _BorderBarrier(Barrier):
    """For dense rows, Gᵀ S G is written as the border (G, -1/S) with unknowns of its own."""

    def unknowns(self) -> BlockVector:
        return BlockVector({self.constraint.name: np.zeros(len(self.constraint.weights))})

    def conditions(self) -> dict[str, Condition]:
        return {self.constraint.name: Equations(np.isinf(self.constraint.admissible.limits))}

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀλ, and in the border row the drift of the slacks from Gx due to inexact solves."""
        defect = -self._cones.multiplier(self._slack_at(x) - self.slack - self._infeasibility)
        bounds = np.bincount(self._cones.points, minlength=len(defect))
        return super().residual(x) + {self.constraint.name: defect / np.maximum(bounds, 1)}

    def residual_change(self, direction: Direction, change: BlockVector) -> BlockVector:
        name = self.constraint.name
        own = np.zeros(len(self._compliance))
        if change:
            own = self.constraint.derivative(change) - self._compliance * change[name]
        return super().residual_change(direction, change) + {name: own}

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        name, stiffness = self.constraint.name, self._stiffness().diagonal()
        self._compliance = 1 / np.where(stiffness > 0, stiffness, 1.0)
        corner = Diagonal(self.constraint.comm, -self._compliance)
        return self.constraint.border() + {(name, name): corner}

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        zeros = np.zeros(len(self.constraint.weights))
        return {self.constraint.name: Norm(self.size, 1.0, zeros, 1.0)}

    def _slack_change(self, change: BlockVector) -> Array:
        """From the border's unknown, since S would magnify the rounding error of the row."""
        return self._cones.slack_change(self._compliance * change[self.constraint.name])


class _AbsoluteValue(Barrier):
    """The cost w|u| as w t with t + u ≥ 0 and t - u ≥ 0. The duals sum to w, and t drops out."""

    def __init__(self, box: Constraint, size: float) -> None:
        assert box.l1_weights is not None
        self._l1_weights, ends = (
            box.l1_weights[box.l1_weights > 0],
            np.where(box.l1_weights > 0, 0.0, np.inf),
        )
        super().__init__(replace(box, name=zeros_name(box), admissible=Interval(-ends, ends)), size)

    def start(self, x: BlockVector, multiplier: Array, mu: float, margin: float) -> None:
        exact, l1_weights = self._slack_at(x), np.tile(self._l1_weights, 2)
        stiffness = mu * self.weights / margin**2
        trial = (
            exact
            + np.abs(exact)
            - (l1_weights - self._cones.slack_change(multiplier)) / 2 / stiffness
        )
        dual = self._cones.smoothed_projection(-trial, np.asarray(margin))
        self.dual = l1_weights * dual / _pair_sums(dual)
        self.slack = mu * self.weights / self.dual
        self._infeasibility = exact + _pair_sums(self.slack) / 2 - self.slack

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        return {
            name: others[name].with_terms(np.abs(self.multiplier))
            for name in self.constraint.gradient
        }

    def error(self, x: BlockVector, objective: float) -> float:
        defect = self._cones.multiplier(self._infeasibility) / 2
        return constraint_error(self.constraint, x, self.multiplier, defect, objective, self.size)

    def dual_value(self, x: BlockVector) -> float:
        return 0.0

    def indicated_set(self, predictor: Direction) -> ActiveSet:
        """Where both slacks vanish, and so u."""
        zeros = np.zeros(len(self.constraint.weights), np.int8)
        zeros[self._cones.points] = _pair_sums(1.0 * self._is_active(predictor)) == 2
        return zeros

    def _stiffness(self) -> scipy.sparse.sparray:
        super()._stiffness()
        diagonal = np.zeros(len(self.constraint.weights))
        diagonal[self._cones.points] = 4 / _pair_sums(self.slack / self.dual)
        return scipy.sparse.diags_array(diagonal, shape=2 * diagonal.shape)

    def _completed(self, direction: Direction) -> Direction:
        """The direction with the change of t that keeps the duals' sum."""
        stiffness, dual = (self.dual / self.slack).reshape(2, -1), direction.dual.reshape(2, -1)
        rise = _pair_sums(dual) / _pair_sums(stiffness)
        exchange = (stiffness[::-1] * dual - stiffness * dual[::-1]) / stiffness.sum(axis=0)
        return Direction(direction.slack + rise, exchange.reshape(1, -1))


def _pair_sums(values: Array) -> Array:
    """For each of the two cones of a point, the sum of both their values."""
    return np.tile(values.reshape(2, -1).sum(axis=0), 2)


def barriers_of(constraint: Constraint, size: float) -> Iterator[Barrier]:
    """The barrier of a constraint, and that of the L1 cost which it carries. Collective."""
    if constraint.enforcement is Enforcement.BORDER:
        yield _BorderBarrier(constraint, size)
    elif constraint.is_penalized and constraint.admissible.width == 1:
        yield _RegularizedBarrier(constraint, size)
    else:
        yield Barrier(constraint, size)
    if constraint.l1_weights is not None:
        yield _AbsoluteValue(constraint, size)
