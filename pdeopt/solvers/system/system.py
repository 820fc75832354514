"""A complementarity system: a model and the terms that enforce its constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.convex.sets import ActiveSet
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import count
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import Norm, largest_error
from pdeopt.solvers.system.conditions import Condition, Equations, LinearCondition


@dataclass(frozen=True)
class Evaluation:
    """The system at a point x.

    Attributes:
        linearized: Each block's condition, on the active set that x predicts for it.
        active_sets: The same sets, by constraint.
        error: The largest relative error of the blocks' conditions.
    """

    x: BlockVector
    residual: BlockVector
    norms: Mapping[str, Norm]
    linearized: Mapping[str, LinearCondition]
    active_sets: Mapping[str, ActiveSet]
    error: float

    @property
    def block_active_sets(self) -> dict[str, ActiveSet]:
        """The active sets by block."""
        return {name: condition.active_set for name, condition in self.linearized.items()}


class Term:
    """An addition to the system. By default it adds nothing. All methods are collective."""

    is_piecewise_affine, is_damping = True, False

    def unknowns(self) -> BlockVector:
        """The first values of the blocks that the term adds."""
        return BlockVector()

    def conditions(self) -> dict[str, Condition]:
        """The conditions on its own blocks, and those that it replaces."""
        return {}

    def residual(self, x: BlockVector) -> BlockVector:
        """The term's share of F(x)."""
        return BlockVector()

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The term's share of a generalized derivative."""
        return BlockMatrix()

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """The norms of its own blocks, and those that it changes."""
        return {}

    def active_sets(
        self, x: BlockVector, linearized: Mapping[str, LinearCondition]
    ) -> dict[str, ActiveSet]:
        """The active set of its constraint, by name."""
        return {}

    def relax(self, change: BlockVector, jacobian: BlockMatrix) -> bool:
        """Lower a regularization that has held back this change. Returns whether it has done so."""
        return False

    def bears(self, change: BlockVector, jacobian: BlockMatrix) -> bool:
        """Whether it is a regularization, and alone has kept this change finite."""
        return False


class System:
    """The sum of a model and some terms. All methods are collective."""

    def __init__(self, model: Model, terms: Sequence[Term], frozen: Sequence[str] = ()) -> None:
        """The blocks in `frozen` keep their values."""
        self.model, self.terms, self.comm = model, terms, model.comm
        self.conditions: dict[str, Condition] = {
            name: Equations(fixed) for name, fixed in model.fixed.items()
        }
        self.is_damped = any(term.is_damping for term in terms)
        self._added = BlockVector()
        self._compared: tuple[object, object, int] | None = None
        for term in terms:
            self.conditions |= term.conditions()
            self._added += term.unknowns()
        for name in frozen:
            size = len({**model.fixed, **self._added}[name])
            self.conditions[name] = Equations(np.ones(size, bool))

    def at_start(self, x: BlockVector) -> Evaluation:
        """The system at the model's unknowns x, and at the first values of the terms' own."""
        return self.at(x.replacing(self._added))

    def at(self, x: BlockVector) -> Evaluation:
        """Evaluate the system, predict the active sets and measure the error."""
        own, added = x.only(self.model.fixed), self._residual_of_terms(x)
        residual = self.model.residual(own) + added
        # This renews a nonlinear model's scales, with which an old point could excuse a residual.
        self.model.jacobian(own)
        norms = self.model.scales.norms(own, added)
        for term in self.terms:
            norms |= term.norms(x, norms)
        active = {n: c.predict(x[n], residual[n], norms[n]) for n, c in self.conditions.items()}
        point = self.with_active_sets(Evaluation(x, residual, norms, {}, {}, np.inf), active)
        residuals = {name: condition.residual for name, condition in point.linearized.items()}
        distances = {name: x[name] - condition.x for name, condition in point.linearized.items()}
        return replace(point, error=largest_error(self.comm, norms, residuals, distances))

    def with_active_sets(self, point: Evaluation, chosen: Mapping[str, ActiveSet]) -> Evaluation:
        """The point with these active sets, by block, in place of those that it predicts."""
        linearized = {
            name: condition.linearize(point.x[name], point.residual[name], chosen[name])
            for name, condition in self.conditions.items()
        }
        active_sets: dict[str, ActiveSet] = {}
        for term in self.terms:
            active_sets |= term.active_sets(point.x, linearized)
        return replace(point, linearized=linearized, active_sets=active_sets)

    def with_merged_sets(
        self,
        point: Evaluation,
        previous: Mapping[str, ActiveSet],
        merge: Callable[[ActiveSet, ActiveSet], ActiveSet],
    ) -> Evaluation:
        """The point with the active sets `merge(previous, predicted)`."""
        predicted = point.block_active_sets.items()
        return self.with_active_sets(point, {n: merge(previous[n], new) for n, new in predicted})

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x)."""
        return self.model.residual(x.only(self.model.fixed)) + self._residual_of_terms(x)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """A generalized derivative of F at x."""
        own = x.only(self.model.fixed)
        return sum((term.jacobian(x) for term in self.terms), self.model.jacobian(own))

    def relax(self, change: BlockVector, jacobian: BlockMatrix) -> bool:
        """Lower what has held back a change that this matrix gave. Returns whether any has."""
        return bool(sum(term.relax(change, jacobian) for term in self.terms))

    def changes(self, before: Evaluation, after: Evaluation) -> int:
        """The number of points that enter or leave an active set."""
        return self.differences(before.active_sets, after.active_sets)

    def differences(self, old: Mapping[str, ActiveSet], new: Mapping[str, ActiveSet]) -> int:
        """The number of points at which two sets differ. Several safeguards ask, so it is kept."""
        if self._compared is None or self._compared[0] is not old or self._compared[1] is not new:
            changed = (old[name] != active for name, active in new.items())
            self._compared = old, new, count(self.comm, np.concatenate([[], *changed]))
        return self._compared[2]

    def is_affine_between(self, before: Evaluation, after: Evaluation) -> bool:
        """Whether the Newton matrix at the one point is exact at the other."""
        piecewise = self.model.is_affine and all(term.is_piecewise_affine for term in self.terms)
        return piecewise and not self.changes(before, after)

    def _residual_of_terms(self, x: BlockVector) -> BlockVector:
        return sum((term.residual(x) for term in self.terms), BlockVector())
