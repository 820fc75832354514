"""One of the user's pointwise constraints, sampled at its points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.convex.sets import Interval
from pdeopt.discretization.boundary import boundary_measure
from pdeopt.discretization.constraints import value_spaces
from pdeopt.discretization.constraints.admissible import ROUNDING, admissible_set, bound_rounding
from pdeopt.discretization.constraints.normals import has_normal, with_nodal_normal
from pdeopt.discretization.constraints.points import ConstraintPoints
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import locate_largest, select, select_boundary
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError, warn
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.model.conditions import PointwiseConstraint
from pdeopt.model.expressions import (
    as_expression,
    degree_in,
    those_in,
    with_parts_resolved,
)
from pdeopt.parallel import Array, Mask, count, largest, mean
from pdeopt.solvers.constraint import Constraint, Enforcement


@dataclass(frozen=True)
class DiscreteConstraint:
    """A constraint's rows, one for each owned dof of a space, and the dofs where it holds."""

    space: fem.FunctionSpace
    selected: Mask
    rows: Constraint
    on_facets: bool

    def worst(self, amounts: Array) -> tuple[float, str]:
        """The largest of the amounts, one for each point, and its place. Collective."""
        return locate_largest(self.space, np.repeat(amounts, self.rows.admissible.width))

    def function(self, values: Array) -> fem.Function:
        """A Function with these values, one for each point. Collective."""
        space = self.space
        if not isinstance(self.rows.admissible, Interval):
            space = value_spaces.scalar_twin(space)
        return self.holding(space, values)

    def holding(self, space: fem.FunctionSpace, values: Array) -> fem.Function:
        """A Function in its space, or in that space's scalar twin. Collective."""
        return numbering.write(fem.Function(space), values)


class Sampler:
    """Discretizes a constraint at its points, for the data as they are now. All is collective."""

    def __init__(self, source: PointwiseConstraint, name: str, unknowns: Unknowns) -> None:
        self._source, self._name, primal = source, name, unknowns.variables
        expression = as_expression(source.expression, name)
        expression = with_parts_resolved(expression, list(primal.values()))
        self._primal = those_in(expression, primal)
        self._expression = with_nodal_normal(expression, name, source.on, unknowns)
        blocks = [block for block in self._primal if block in unknowns.primal]
        self._points, weights, self._on_facets = _place(
            source, name, self._expression, blocks, unknowns
        )
        self._comm, selected = self._points.space.mesh.comm, self._points.selected
        self._weights = np.where(selected, weights, mean(self._comm, weights[selected]))
        self.evaluate_expression()

    def evaluate_expression(self) -> None:
        """Take note of a change in the expression's data."""
        self._nonlinear, self._offset = None, 0 * self._weights
        if degree_in(self._expression, self._primal.values()) > 1:
            self._nonlinear = self._points.mapping(self._expression, self._primal)
            self._gradient = self._nonlinear.pattern()
        else:
            self._gradient, self._offset = self._points.linearize(self._expression, self._primal)
        sizes = sum((block.row_norms for block in self._gradient.values()), self._offset)
        if count(self._comm, ~np.isfinite(sizes)):
            raise ProblemError(f"The expression of {self._name} is NaN or infinite somewhere.")

    def sample(self) -> DiscreteConstraint:
        """The constraint, with its bounds as they are now."""
        points = self._points
        admissible, offset = admissible_set(self._source, self._name, points, self._offset)
        parts = (self._gradient, offset, admissible, self._weights, Enforcement.PENALTY)
        rows = Constraint(self._comm, self._name, *parts, nonlinear=self._nonlinear)
        return DiscreteConstraint(points.space, points.selected, rows, self._on_facets)


def _place(
    source: PointwiseConstraint, name: str, expression: Any, blocks: list[str], unknowns: Unknowns
) -> tuple[ConstraintPoints, Array, bool]:
    """The points of a constraint on these blocks, their weights, and whether they lie on facets."""
    functions = unknowns.primal
    # A control that is a few numbers has no points to offer.
    states = [block for block in blocks if block in unknowns.states]
    owners = [b for b in blocks if b not in states and not functions[b].ufl_element().is_real]
    owners = owners or states or blocks
    in_cells = source.holds_in_cells and owners == states
    if in_cells:
        space = value_spaces.quadrature_space(expression, functions[states[0]].function_space)
    else:
        space = value_spaces.nodal_space(expression, [functions[block] for block in owners])
    if not in_cells and space.ufl_element().embedded_superdegree > 1:
        warn(
            f"{name} holds at the nodes only. Between them, "
            "an element of degree 2 or more can pass its bounds."
        )

    on_boundary = all(map(unknowns.is_on_facets, owners))
    part = numbering.nodal_components(space, name)[0]
    if has_normal(as_expression(source.expression, name)):
        selection = select_boundary(unknowns.domain, part, source.on)
    else:
        selection = select(unknowns.domain, part, source.on, prefer_facets=on_boundary)
    if selection.on_facets and in_cells:
        raise ProblemError(f"{name} holds in cells, but {source.on!r} tags facets.")
    weights = unknowns.mass(space, [m for block in owners for m in unknowns.measures[block]])
    if selection.on_facets and not on_boundary:
        on_surface = unknowns.mass(space, [boundary_measure(unknowns.domain, source.on)])
        weights = np.where((on_surface > 0) & (weights > 0), on_surface, weights)
    points = ConstraintPoints(unknowns.assembler, space, selection, weights > 0)
    if not count(space.mesh.comm, points.selected):
        raise ProblemError(f"{name} holds nowhere: the control does not act on {source.on!r}.")
    return points, weights, on_boundary or selection.on_facets


def without_fixed_rows(sampled: DiscreteConstraint, unknowns: Unknowns) -> DiscreteConstraint:
    """Check the points that no unknown can move, and lift their bounds. Collective."""
    rows = sampled.rows
    movable = rows.magnitudes(_free_row_norms(rows.gradient, unknowns.fixed)) > 0
    violation = np.where(movable, 0.0, rows.violation(unknowns.origin))
    worst = largest(rows.comm, violation)
    if worst and worst > (
        bound_rounding(rows.comm, rows.admissible)
        + ROUNDING * largest(rows.comm, rows.value(unknowns.origin))
    ):
        amount, place = sampled.worst(violation)
        is_integral = rows.enforcement is Enforcement.BORDER
        where, remedy = ("", "Loosen it") if is_integral else (f" at {place}", "Limit it with on=")
        raise ProblemError(
            f"The problem is infeasible: {rows.name} is violated by {amount:.3g}{where}, "
            f"where the Dirichlet conditions leave no freedom. {remedy}."
        )
    return replace(sampled, rows=replace(rows, admissible=rows.admissible.only_at(movable)))


def _free_row_norms(gradient: Mapping[str, Sparse], fixed: Mapping[str, Mask]) -> Array:
    comm = next(iter(gradient.values())).comm
    return np.sum(
        [
            block.scaled(right=~fixed[name]).row_norms
            if isinstance(block, Diagonal) or count(comm, fixed[name])
            else block.row_norms
            for name, block in gradient.items()
        ],
        axis=0,
    )
