"""A complementarity system: a model and the terms that enforce its constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import count
from pdeopt.solvers.conditions import Condition, Equations, Gauge, Prediction, Sides
from pdeopt.solvers.model import Iterate, Model


@dataclass(frozen=True)
class Point:
    """The system evaluated at x.

    Attributes:
        sides: The active set that x predicts for each constraint.
        error: The largest relative error of the blocks' conditions.
    """

    x: BlockVector
    residual: BlockVector
    gauges: Mapping[str, Gauge]
    predictions: Mapping[str, Prediction]
    sides: Mapping[str, Sides]
    error: float

    @property
    def block_sides(self) -> dict[str, Sides]:
        """The sides that each block's condition has chosen."""
        return {name: prediction.sides for name, prediction in self.predictions.items()}


class Term:
    """An addition to the system. By default it adds nothing. All methods are collective."""

    is_piecewise_affine = True

    def unknowns(self) -> BlockVector:
        """The first values of the blocks that the term adds."""
        return BlockVector()

    def conditions(self) -> dict[str, Condition]:
        """The conditions on its own blocks, and those that it replaces."""
        return {}

    def residual(self, x: BlockVector) -> BlockVector:
        """Its share of F(x)."""
        return BlockVector()

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Its share of a generalized derivative."""
        return BlockMatrix()

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        """The gauges of its own blocks, and those that it changes."""
        return {}

    def sides(self, x: BlockVector, predictions: Mapping[str, Prediction]) -> dict[str, Sides]:
        """The active set of its constraint, by name."""
        return {}


class System:
    """The sum of a model and some terms. All methods are collective."""

    def __init__(self, model: Model, terms: Sequence[Term], frozen: Sequence[str] = ()) -> None:
        """The blocks in `frozen` keep their values."""
        self.model, self.terms, self.comm = model, terms, model.comm
        self.conditions: dict[str, Condition] = {
            name: Equations(fixed) for name, fixed in model.fixed.items()
        }
        self._added = BlockVector()
        for term in terms:
            self.conditions |= term.conditions()
            self._added += term.unknowns()
        for name in frozen:
            self.conditions[name] = Equations(
                np.ones(len({**model.fixed, **self._added}[name]), bool)
            )

    def first_point(self, start: Iterate) -> Point:
        """The system at the start."""
        return self.at(start.x.replacing(self._added))

    def at(self, x: BlockVector) -> Point:
        """Evaluate the system, predict the active sets and measure the error."""
        own, forces = x.only(self.model.fixed), self._forces(x)
        residual = self.model.residual(own) + forces
        # This renews a nonlinear model's scales, with which an old point could excuse a residual.
        self.model.jacobian(own)
        gauges = self.model.scales.gauges(own, forces)
        for term in self.terms:
            gauges |= term.gauges(x, gauges)
        sides = {n: c.predict(x[n], residual[n], gauges[n]) for n, c in self.conditions.items()}
        point = self.on_sides(Point(x, residual, gauges, {}, {}, np.inf), sides)
        errors = [
            gauges[name].error(self.comm, prediction.residual, x[name] - prediction.x)
            for name, prediction in point.predictions.items()
        ]
        return replace(point, error=max(errors))

    def revise(
        self, point: Point, previous: Mapping[str, Sides], rule: Callable[[Sides, Sides], Sides]
    ) -> Point:
        """The point with the sides that the rule makes of the previous ones and its own."""
        pairs = {name: (previous[name], sides) for name, sides in point.block_sides.items()}
        return self.on_sides(point, {name: rule(*pair) for name, pair in pairs.items()})

    def on_sides(self, point: Point, chosen: Mapping[str, Sides]) -> Point:
        """The point with these sides for each block."""
        predictions = {
            name: condition.linearize(point.x[name], point.residual[name], chosen[name])
            for name, condition in self.conditions.items()
        }
        sides: dict[str, Sides] = {}
        for term in self.terms:
            sides |= term.sides(point.x, predictions)
        return replace(point, predictions=predictions, sides=sides)

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x)."""
        return self.model.residual(x.only(self.model.fixed)) + self._forces(x)

    def _forces(self, x: BlockVector) -> BlockVector:
        return sum((term.residual(x) for term in self.terms), BlockVector())

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """A generalized derivative of F at x."""
        own = x.only(self.model.fixed)
        return sum((term.jacobian(x) for term in self.terms), self.model.jacobian(own))

    def changes(self, before: Point, after: Point) -> int:
        """The number of points whose predicted side differs."""
        return count(
            self.comm, np.concatenate([[], *(before.sides[n] != s for n, s in after.sides.items())])
        )

    def is_affine_between(self, before: Point, after: Point) -> bool:
        """Whether the Newton matrix at the one point is exact at the other."""
        piecewise = self.model.is_affine and all(term.is_piecewise_affine for term in self.terms)
        return piecewise and not self.changes(before, after)
