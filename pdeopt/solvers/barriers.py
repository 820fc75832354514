"""Constraints and the L1 cost as slacks and duals in cones, for the central path."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers import cones
from pdeopt.solvers.conditions import Condition, Equations, Gauge, Sides
from pdeopt.solvers.constraint import Constraint, Enforcement, Interval, zeros_name
from pdeopt.solvers.progress import miss_error
from pdeopt.solvers.system import Term


@dataclass(frozen=True)
class Step:
    """The changes of one barrier's slacks and duals."""

    slack: Array
    dual: Array


class Barrier(Term):
    """A constraint as slacks s = E(Gx + offset) + h in cones, with duals z and force μ = -Eᵀz.

    All methods are collective.

    Args:
        margin: How far inside the slacks start.
    """

    def __init__(self, constraint: Constraint, x: BlockVector, margin: float) -> None:
        self.constraint = constraint
        self._map, self._shift = constraint.admissible.as_cones()
        self.margin = margin
        slack = self._slack_at(x)
        # Carried along, since recomputing it would feed rounding errors to the stiff barrier.
        self._defect = -np.maximum(margin - cones.depth(slack), 0)[:, None] * cones.identity(slack)
        self.slack = slack - self._defect

    def start(self, x: BlockVector, centre: float) -> None:
        """Choose the duals with s ∘ z = centre."""
        self.dual = centre * cones.quotient(cones.identity(self.slack), self.slack)

    @property
    def force(self) -> Array:
        """μ."""
        return np.asarray(-(self._map.T @ self.dual.ravel()))

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀμ."""
        return self.constraint.pull_back(self.force)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ S G, which the steps that follow belong to."""
        return self.constraint.hessian(self._stiffness())

    def step(self, change: BlockVector | None, centre: float, predictor: Step | None) -> Step:
        """The Newton step towards s ∘ z = centre, given the change of the unknowns."""
        scaling, target = self._scaling, centre * cones.identity(self.slack)
        if predictor is not None:
            target = target - cones.product(
                scaling.solve(predictor.slack), scaling.apply(predictor.dual)
            )
        slack = self._defect
        if change is not None:
            slack = slack + self._slack_change(change)
        dual = (
            scaling.solve(cones.quotient(target, self._scaled) - scaling.solve(slack)) - self.dual
        )
        return self._completed(Step(slack, dual))

    def corrected(self, step: Step, change: BlockVector) -> Step:
        """The step with a further change of the unknowns."""
        slack = self._slack_change(change)
        further = self._completed(Step(slack, -self._scaling.solve(self._scaling.solve(slack))))
        return Step(step.slack + further.slack, step.dual + further.dual)

    def advance(self, step: Step, length: float) -> None:
        """Take this much of the step."""
        self.slack = self.slack + length * step.slack
        self.dual = self.dual + length * step.dual
        self._defect = (1 - length) * self._defect

    def pull_back(self, step: Step) -> BlockVector:
        """The step's change of Gᵀμ."""
        return self.constraint.pull_back(-(self._map.T @ step.dual.ravel()))

    def own_rows(self, change: BlockVector) -> BlockVector:
        """The change of the residual in the barrier's own block, if it has one."""
        return BlockVector()

    def inverse_reach(self, step: Step) -> float:
        """One over the length at which the step leaves a cone."""
        pairs = ((self.slack, step.slack), (self.dual, step.dual))
        return largest(self.constraint.comm, [cones.inverse_reach(*pair) for pair in pairs])

    def gap(self, step: Step | None = None, length: float = 0.0) -> float:
        """s · z, now or after this much of a step."""
        slack, dual = self.slack, self.dual
        if step is not None:
            slack, dual = slack + length * step.slack, dual + length * step.dual
        return total(self.constraint.comm, slack * dual)

    def error(self, x: BlockVector, objective: float) -> float:
        """How much it matters that the constraint's values differ from what the slacks say."""
        miss = abs(self._map.T) @ np.abs(self._slack_at(x) - self.slack).ravel()
        return miss_error(self.constraint, x, self.force, miss, objective, self.margin)

    def dual_value(self, x: BlockVector) -> float:
        """The constraint's share of the Lagrangian."""
        return -total(self.constraint.comm, self.dual * self._slack_at(x))

    def active(self) -> Sides:
        """Where the slack is nearer to zero than the dual, each on its own scale."""
        force = -(self._map.T @ (self.dual * self._tight()[:, None]).ravel())
        signs = force if self.constraint.admissible.width == 1 else self.constraint.norms(force)
        return np.sign(signs).astype(np.int8)

    def _tight(self) -> np.ndarray:
        strongest = largest(self.constraint.comm, self.dual)
        return cones.depth(self.slack) * strongest < self.margin * self.dual[:, 0] * 1e-2

    def _stiffness(self) -> scipy.sparse.sparray:
        self._scaling = cones.Scaling(self.slack, self.dual)
        self._scaled = self._scaling.apply(self.dual)
        return self._map.T @ self._scaling.inverse_square() @ self._map

    def _completed(self, step: Step) -> Step:
        return step

    def _slack_change(self, change: BlockVector) -> Array:
        values = self._map @ self.constraint.derivative(change)
        return np.asarray(values.reshape(self._shift.shape))

    def _slack_at(self, x: BlockVector) -> Array:
        values = self._map @ self.constraint.value(x)
        return np.asarray(values.reshape(self._shift.shape) + self._shift)


class _BorderBarrier(Barrier):
    """For dense rows, Gᵀ S G is written as the border (G, -1/S) with unknowns of its own."""

    def unknowns(self) -> BlockVector:
        return BlockVector({self.constraint.name: np.zeros(len(self.constraint.weights))})

    def conditions(self) -> dict[str, Condition]:
        return {self.constraint.name: Equations(np.isinf(self.constraint.admissible.limits))}

    def residual(self, x: BlockVector) -> BlockVector:
        """The row makes up for what inexact solves have put between it and the slacks."""
        miss = self._map.T @ (self._slack_at(x) - self.slack - self._defect).ravel()
        return super().residual(x) + {self.constraint.name: miss / max(len(self.slack), 1)}

    def own_rows(self, change: BlockVector) -> BlockVector:
        stretch = self._compliance * change[self.constraint.name]
        return BlockVector({self.constraint.name: self.constraint.derivative(change) - stretch})

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        name, stiffness = self.constraint.name, self._stiffness().diagonal()
        self._compliance = 1 / np.where(stiffness > 0, stiffness, 1.0)
        corner = Diagonal(self.constraint.comm, -self._compliance)
        return self.constraint.border() + {(name, name): corner}

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        zeros = np.zeros(len(self.constraint.weights))
        return {self.constraint.name: Gauge(self.margin, 1.0, zeros, 1.0)}

    def _slack_change(self, change: BlockVector) -> Array:
        """From the border's unknown, since S would magnify the rounding error of the row."""
        values = self._map @ (self._compliance * change[self.constraint.name])
        return np.asarray(values.reshape(self._shift.shape))


class _AbsoluteValue(Barrier):
    """The cost w|u| as w t with t + u ≥ 0 and t - u ≥ 0. The duals sum to w, and t drops out."""

    def __init__(self, box: Constraint, x: BlockVector, margin: float) -> None:
        assert box.prices is not None
        self._prices, ends = box.prices[box.prices > 0], np.where(box.prices > 0, 0.0, np.inf)
        super().__init__(
            replace(box, name=zeros_name(box), admissible=Interval(-ends, ends)), x, margin
        )
        self._defect = 0 * self._defect

    def start(self, x: BlockVector, centre: float) -> None:
        signed, room = self._slack_at(x).reshape(2, -1), centre / self._prices
        slack = np.hypot(room, signed) + signed
        slack = np.where(signed < 0, room**2 / slack[::-1], slack) + room
        self.slack, self.dual = slack.reshape(-1, 1), centre / slack.reshape(-1, 1)

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        return {name: others[name].beside(np.abs(self.force)) for name in self.constraint.gradient}

    def error(self, x: BlockVector, objective: float) -> float:
        return 0.0

    def dual_value(self, x: BlockVector) -> float:
        return 0.0

    def active(self) -> Sides:
        """Where both slacks vanish, and so u."""
        both = np.tile(self._tight().reshape(2, -1).all(axis=0), 2)
        return np.asarray(abs(self._map.T) @ both > 0).astype(np.int8)

    def _stiffness(self) -> scipy.sparse.sparray:
        super()._stiffness()
        compliance = np.tile((self.slack / self.dual).reshape(2, -1).sum(axis=0), 2)
        weights = scipy.sparse.diags_array(2 / compliance, shape=2 * compliance.shape)
        return self._map.T @ weights @ self._map

    def _completed(self, step: Step) -> Step:
        """The step with the change of t that keeps the duals' sum."""
        stiffness, dual = (self.dual / self.slack).reshape(2, -1), step.dual.reshape(2, -1)
        rise = np.tile(dual.sum(axis=0) / stiffness.sum(axis=0), 2)[:, None]
        exchange = (stiffness[::-1] * dual - stiffness * dual[::-1]) / stiffness.sum(axis=0)
        return Step(step.slack + rise, exchange.reshape(-1, 1))


def barriers_of(constraint: Constraint, x: BlockVector, margin: float) -> Iterator[Barrier]:
    """The barrier of a constraint, and that of the L1 cost which it carries. Collective."""
    kind = _BorderBarrier if constraint.enforcement is Enforcement.BORDER else Barrier
    yield kind(constraint, x, margin)
    if constraint.prices is not None:
        yield _AbsoluteValue(constraint, x, margin)
