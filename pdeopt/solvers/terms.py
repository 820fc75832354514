"""The terms that enforce a constraint exactly, as a box or by a multiplier, and proximal terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest, total
from pdeopt.solvers.conditions import Box, Condition, Gauge, Multiplier, Prediction, Sides
from pdeopt.solvers.constraint import Constraint, Interval
from pdeopt.solvers.model import Model
from pdeopt.solvers.system import Point, Term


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
        return self._augmentation(point.x, self.force(point))

    def _augmentation(self, x: BlockVector, force: Array) -> float:
        shift = force / self.stiffness
        excess = self.constraint.excess(self.constraint.value(x) + shift)
        return total(self.constraint.comm, self.stiffness * (excess**2 - shift**2)) / 2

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
        border = BlockMatrix()
        for name, block in self.constraint.gradient.items():
            border[self.name, name], border[name, self.name] = block, block.T
        return border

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


def damping(model: Model) -> list[Term]:
    """The terms that keep Newton's matrix regular where a control has no cost. Collective."""
    weights = {name: model.scales.damping(name) for name in model.controls}
    return [
        ProximalTerm(name, Diagonal(model.comm, weight), None)
        for name, weight in weights.items()
        if count(model.comm, weight)
    ]
