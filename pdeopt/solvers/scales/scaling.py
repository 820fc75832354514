"""A model in other units: x = S x̂, for a diagonal S with one factor for each field."""

from collections.abc import Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Constraint, Nonlinear, zeros_name
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.solvers.model import Model


class Scaling:
    """The change of units. What it leaves alone stays the same object, as caches need.

    Args:
        factors: The diagonal of S, for each field. None changes nothing.
    """

    def __init__(self, model: Model, factors: Array | None) -> None:
        fields = model.fields
        factors = np.ones(fields.count) if factors is None else factors
        changed = (name for name, place in fields.places.items() if np.any(factors[place] != 1))
        self.factors = {name: fields.spread(factors, name) for name in changed}
        self._sizes = {name: len(fixed) for name, fixed in model.fixed.items()}
        self._boxes = {
            name: block
            for box in model.constraints
            for block in box.gradient
            for name in (box.name, zeros_name(box))
            if box.is_box
        }
        self._latest: dict[str, tuple[Array, Array]] = {}
        self._matrices: WeakKeyDictionary[Sparse, dict[tuple[str, str], Sparse]]
        self._matrices = WeakKeyDictionary()

    def original(self, x: BlockVector) -> BlockVector:
        """S x̂."""
        for name in self.factors.keys() & x.keys():
            if name not in self._latest or self._latest[name][0] is not x[name]:
                self._latest[name] = (x[name], x[name] * self.factors[name])
        return x.replacing({name: self._latest[name][1] for name in self.factors if name in x})

    def scaled(self, x: BlockVector) -> BlockVector:
        """S⁻¹ x."""
        self._latest |= {n: (x[n] / factor, x[n]) for n, factor in self.factors.items() if n in x}
        return x.replacing({name: self._latest[name][0] for name in self.factors if name in x})

    def scaled_iterate(self, iterate: Iterate) -> Iterate:
        """The iterate in the new units."""
        multipliers = self.gradient(BlockVector(iterate.multipliers), self._boxes)
        path_point = iterate.path_point and self.scaled_iterate(iterate.path_point)
        x = self.scaled(iterate.x)
        return replace(iterate, x=x, multipliers=multipliers, path_point=path_point)

    def original_report(self, report: Report) -> Report:
        """The report in the user's units, without its linearization."""

        def original(iterate: Iterate) -> Iterate:
            multipliers = {
                name: values / self.factors.get(self._boxes.get(name, ""), 1.0)
                for name, values in iterate.multipliers.items()
            }
            return replace(iterate, x=self.original(iterate.x), multipliers=multipliers)

        if not self.factors:
            return report
        return replace(
            report,
            iterate=original(report.iterate),
            restart=report.restart and original(report.restart),
            path_point=report.path_point and original(report.path_point),
            linearization=None,
        )

    def gradient(self, gradient: BlockVector, rows: Mapping[str, str] | None = None) -> BlockVector:
        """S g. `rows` tells the block of each row, if that goes under another name."""
        blocks = {name: (rows or {}).get(name, name) for name in gradient}
        factors = {name: self.factors[own] for name, own in blocks.items() if own in self.factors}
        return gradient.replacing(gradient.times(factors))

    def hessian(self, matrix: BlockMatrix, rows: Mapping[str, str] | None = None) -> BlockMatrix:
        """S H S, with `rows` as for a gradient. Collective."""
        blocks = matrix.items()
        return BlockMatrix(
            {(i, j): self.block(block, (rows or {}).get(i, i), j) for (i, j), block in blocks}
        )

    def block(self, block: Sparse, row: str, column: str) -> Sparse:
        """One block of S H S. A row that is no block of unknowns keeps its unit. Collective."""
        if row not in self.factors and column not in self.factors:
            return block
        known = self._matrices.setdefault(block, {})
        if (row, column) not in known:
            left, right = (
                np.zeros(self._sizes[name]) + self.factors[name] if name in self.factors else None
                for name in (row, column)
            )
            known[row, column] = block.scaled(left, right)
        return known[row, column]

    def constraint(self, constraint: Constraint) -> Constraint:
        """A box bounds x̂. Any other constraint keeps its values and its multiplier. Collective."""
        if not constraint.is_box:
            nonlinear = constraint.nonlinear and _ScaledFunction(constraint.nonlinear, self)
            return replace(constraint, gradient=self.rows(constraint.gradient), nonlinear=nonlinear)
        (block,), box, weights = constraint.gradient, constraint.admissible, constraint.l1_weights
        if (factor := self.factors.get(block)) is None:
            return constraint
        assert isinstance(box, Interval)
        return replace(
            constraint,
            admissible=Interval(box.lower / factor, box.upper / factor),
            l1_weights=None if weights is None else weights * factor,
        )

    def rows(self, gradient: Mapping[str, Sparse]) -> dict[str, Sparse]:
        """G S. Collective."""
        return {name: self.block(block, "", name) for name, block in gradient.items()}


class _ScaledFunction:
    def __init__(self, function: Nonlinear, scaling: Scaling) -> None:
        self._function, self._scaling = function, scaling

    def value(self, x: BlockVector) -> Array:
        return self._function.value(self._scaling.original(x))

    def derivative(self, x: BlockVector) -> Mapping[str, Sparse]:
        return self._scaling.rows(self._function.derivative(self._scaling.original(x)))

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        return self._scaling.hessian(
            self._function.curvature(self._scaling.original(x), multiplier)
        )
