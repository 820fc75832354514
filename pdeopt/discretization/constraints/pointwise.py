"""One of the user's pointwise constraints, sampled at its points."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.convex.sets import ConvexSet, Interval
from pdeopt.discretization.boundary import boundary_measure
from pdeopt.discretization.constraints import value_spaces
from pdeopt.discretization.constraints.admissible import ROUNDING, admissible_set, bound_rounding
from pdeopt.discretization.constraints.normals import has_normal, with_nodal_normal
from pdeopt.discretization.constraints.points import ConstraintPoints
from pdeopt.discretization.repetition import StepMaps
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import select, select_boundary
from pdeopt.discretization.step import StepUnknowns
from pdeopt.discretization.transient.trajectory import holding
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
    """A constraint's rows, one for each owned dof of a space, and the dofs where it holds.

    Attributes:
        times: If given, the rows hold one step after the other.
    """

    space: fem.FunctionSpace
    selected: Mask
    rows: Constraint
    on_facets: bool
    times: Array | None = None

    def worst(self, amounts: Array, unknowns: Unknowns) -> tuple[float, str]:
        """The largest of the amounts, one for each point, and its place. Collective."""
        steps = 1 if self.times is None else len(self.times)
        amounts = np.repeat(amounts, self.rows.admissible.width)
        return unknowns.locate_largest(self.space, amounts, steps)

    def function(self, values: Array) -> fem.Function:
        """A Function with these values, one for each point. Collective."""
        space = self.space
        if not isinstance(self.rows.admissible, Interval):
            space = value_spaces.scalar_twin(space)
        return holding(space, values, self.times)


def sample_pointwise(
    source: PointwiseConstraint, name: str, unknowns: Unknowns
) -> DiscreteConstraint:
    """Discretize the constraint in each step, or once if it never changes. Collective."""
    axis, variables = unknowns.axis, list(unknowns.step.variables.values())
    expression = with_parts_resolved(as_expression(source.expression, name), variables)
    data = [as_expression(datum, name) for datum in source.data()]
    steps = unknowns.steps_of(expression, *data)
    axis.move_to(steps[0])
    sampler = _Sampler(source, name, expression, unknowns.step)
    if any(map(axis.varies, (expression, *data))):
        samples = []
        for step in steps:
            with unknowns.at_step(step):
                if axis.varies(expression):
                    sampler.evaluate_expression()
                samples.append(sampler.sample())
    else:
        samples = [sampler.sample()] * len(steps)

    rows, repetition = [sample.rows for sample in samples], unknowns.repetition(steps)
    names, maps = list(rows[0].gradient), [own.nonlinear for own in rows if own.nonlinear]
    offsets = [own.offset for own in rows]
    if not (maps or all(map(repetition.is_linear, names))):
        # A rate in the first step contains the initial state.
        offsets[0] = rows[0].value(next(repetition.each({}, names, lambda _, values: values)))
    whole = replace(
        rows[0],
        gradient=repetition.derivative([own.gradient for own in rows]),
        offset=np.concatenate(offsets),
        admissible=_joined([own.admissible for own in rows]),
        weights=np.tile(rows[0].weights * (axis.duration / len(steps)), len(steps)),
        nonlinear=StepMaps(maps, names, repetition) if maps else None,
    )
    return replace(samples[0], rows=whole, times=axis.times_of(None) if steps[0] == 1 else None)


def _joined(sets: Sequence[ConvexSet]) -> ConvexSet:
    """The sets of all steps' points. A set's arrays have an entry or a row for each point."""
    joined = copy(sets[0])
    for key, value in vars(sets[0]).items():
        if isinstance(value, np.ndarray) and len(sets) > 1:
            vars(joined)[key] = np.concatenate([vars(own)[key] for own in sets])
    return joined


class _Sampler:
    """Discretizes a constraint at its points, for the data as they are now. All is collective."""

    def __init__(
        self, source: PointwiseConstraint, name: str, expression: Any, unknowns: StepUnknowns
    ) -> None:
        self._source, self._name = source, name
        self._primal = those_in(expression, unknowns.variables)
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
    source: PointwiseConstraint,
    name: str,
    expression: Any,
    blocks: list[str],
    unknowns: StepUnknowns,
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
        amount, place = sampled.worst(violation, unknowns)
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
