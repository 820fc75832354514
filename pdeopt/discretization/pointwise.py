"""One of the user's pointwise constraints, sampled at its sites."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from pdeopt.discretization import hosts, spaces
from pdeopt.discretization.regions import locate_largest, select
from pdeopt.discretization.sites import Sites
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError, warn
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import Bounds, NormBound, PointwiseConstraint
from pdeopt.model.expressions import as_expression, contains, with_parts_resolved
from pdeopt.parallel import Array, Mask, count, largest, mean
from pdeopt.solvers.constraint import Ball, Constraint, ConvexSet, Enforcement, Interval
from pdeopt.solvers.model import STATE

_ROUNDING, STANDS_FOR_INFINITY = 1e-12, 1e19


@dataclass(frozen=True)
class Sampled:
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
        if isinstance(self.rows.admissible, Ball):
            space = hosts.scalar_twin(space)
        return spaces.write(fem.Function(space), values)


def sample(source: PointwiseConstraint, name: str, unknowns: Unknowns) -> Sampled:
    """Discretize a constraint, and refuse it if it plainly cannot hold. Collective."""
    primal = unknowns.primal
    expression = with_parts_resolved(as_expression(source.expression, name), list(primal.values()))
    primal = {block: f for block, f in primal.items() if contains(expression, [f])}
    sites, weights, on_facets = _place(source, name, expression, list(primal), unknowns)
    comm = sites.space.mesh.comm
    gradient, offset = sites.linearize(expression, primal)
    if count(comm, ~np.isfinite(sum((block.row_norms for block in gradient.values()), offset))):
        raise ProblemError(f"The expression of {name} is NaN or infinite somewhere.")
    if isinstance(source, Bounds):
        admissible: Interval | Ball = _interval(source, name, sites, offset)
        offset = np.zeros(len(offset))
    else:
        admissible = _ball(source, name, sites)
    weights = np.where(sites.selected, weights, mean(comm, weights[sites.selected]))
    rows = Constraint(comm, name, gradient, offset, admissible, weights, Enforcement.PENALTY)
    return without_fixed_rows(Sampled(sites.space, sites.selected, rows, on_facets), unknowns)


def _place(
    source: PointwiseConstraint, name: str, expression: Any, blocks: list[str], unknowns: Unknowns
) -> tuple[Sites, Array, bool]:
    """The sites of a constraint on these blocks, their weights, and whether they lie on facets."""
    functions = unknowns.primal
    # A control that is a few numbers has no points to offer.
    owners = [b for b in blocks if b != STATE and not functions[b].ufl_element().is_real]
    owners = owners or ([STATE] if STATE in blocks else blocks)
    in_cells = isinstance(source, NormBound) and owners == [STATE]
    if in_cells:
        space = hosts.quadrature_host(expression, functions[STATE].function_space)
    else:
        space = hosts.nodal_host(expression, [functions[block] for block in owners])
    if not in_cells and space.ufl_element().embedded_superdegree > 1:
        warn(
            f"{name} holds at the nodes only. Between them, "
            "an element of degree 2 or more can pass its bounds."
        )

    on_boundary = all(map(unknowns.is_on_facets, owners))
    part = spaces.nodal_components(space, name)[0]
    selection = select(unknowns.domain, part, source.on, prefer_facets=on_boundary)
    if selection.on_facets and in_cells:
        raise ProblemError(f"{name} holds in cells, but {source.on!r} tags facets.")
    weights = unknowns.mass(space, [m for block in owners for m in unknowns.measures[block]])
    if selection.on_facets and not on_boundary:
        on_surface = unknowns.mass(space, [unknowns.domain.ds(source.on)])  # type: ignore[arg-type]
        weights = np.where((on_surface > 0) & (weights > 0), on_surface, weights)
    sites = Sites(unknowns.assembler, space, selection, weights > 0)
    if not count(space.mesh.comm, sites.selected):
        raise ProblemError(f"{name} holds nowhere: the control does not act on {source.on!r}.")
    return sites, weights, on_boundary or selection.on_facets


def _tightest(sites: Sites, bound: Any, sign: int, role: str) -> Array:
    """The bound at each site, or the tightest where it jumps. `sign` is +1 for a lower bound."""
    if bound is None:
        return np.broadcast_to(-sign * np.inf, sites.selected.shape)
    values = np.where(sites.selected, sites.largest(as_expression(bound, role), sign), -np.inf)
    if count(sites.space.mesh.comm, values == np.inf):
        _, place = locate_largest(sites.space, values)
        raise ProblemError(f"{role} is NaN or {sign * np.inf:+} at {place}.")
    return sign * values


def _interval(source: Bounds, name: str, sites: Sites, offset: Array) -> Interval:
    lower = _tightest(sites, source.lower, 1, f"The lower bound of {name}")
    upper = _tightest(sites, source.upper, -1, f"The upper bound of {name}")
    interval = Interval(lower - offset, upper - offset)
    excess = interval.lower - interval.upper
    if count(sites.space.mesh.comm, excess > _rounding(sites.space.mesh.comm, interval)):
        amount, place = locate_largest(sites.space, excess)
        raise ProblemError(
            f"The bounds of {name} are crossed: the lower bound exceeds the upper bound by "
            f"{amount:.3g} at {place}. Swap or correct them."
        )
    return Interval(np.minimum(interval.lower, interval.upper), interval.upper)


def _ball(source: NormBound, name: str, sites: Sites) -> Ball:
    radius = _tightest(sites, source.upper, -1, f"The upper bound of {name}")
    if count(sites.space.mesh.comm, radius < 0):
        amount, place = locate_largest(sites.space, -radius)
        raise ProblemError(f"{name} bounds a norm by the negative number {-amount:.3g} at {place}.")
    width = sites.space.dofmap.index_map_bs
    return Ball(radius[::width], width)


def without_fixed_rows(sampled: Sampled, unknowns: Unknowns) -> Sampled:
    """Check the points that no unknown can move, and lift their bounds. Collective."""
    rows = sampled.rows
    movable = rows.norms(_reach(rows.gradient, unknowns.fixed)) > 0
    violation = np.where(movable, 0.0, rows.violation(unknowns.origin))
    allowed = _rounding(rows.comm, rows.admissible)
    allowed += _ROUNDING * largest(rows.comm, rows.value(unknowns.origin))
    if largest(rows.comm, violation) > allowed:
        amount, place = sampled.worst(violation)
        is_integral = rows.enforcement is Enforcement.BORDER
        where, remedy = ("", "Loosen it") if is_integral else (f" at {place}", "Limit it with on=")
        raise ProblemError(
            f"The problem is infeasible: {rows.name} is violated by {amount:.3g}{where}, "
            f"where the Dirichlet conditions leave no freedom. {remedy}."
        )
    return replace(sampled, rows=replace(rows, admissible=rows.admissible.only_at(movable)))


def _rounding(comm: MPI.Comm, admissible: ConvexSet) -> float:
    """By how much bounds may differ that are meant to be equal, as where two of them touch."""
    sizes = admissible.limits
    return _ROUNDING * mean(comm, sizes[sizes < STANDS_FOR_INFINITY])


def _reach(gradient: Mapping[str, Sparse], fixed: Mapping[str, Mask]) -> Array:
    comm = next(iter(gradient.values())).comm
    return np.sum(
        [
            block.scaled(right=~fixed[name]).row_norms
            if count(comm, fixed[name])
            else block.row_norms
            for name, block in gradient.items()
        ],
        axis=0,
    )
