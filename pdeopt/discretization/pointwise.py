"""One of the user's pointwise constraints, sampled at its sites."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization import hosts, spaces
from pdeopt.discretization.regions import locate_largest, select
from pdeopt.discretization.sites import Sites
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError, warn
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import Bounds, NormBound, PointwiseConstraint
from pdeopt.model.expressions import as_expression, contains, with_parts_resolved
from pdeopt.parallel import Array, Mask, count, largest, mean
from pdeopt.solvers.constraint import Ball, Constraint, Enforcement, Interval
from pdeopt.solvers.model import STATE

# Bounds that differ by this fraction are equal but for rounding, as where two of them touch.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Sampled:
    """A constraint's rows, one for each owned dof of its sites' space."""

    sites: Sites
    rows: Constraint
    on_facets: bool

    def worst(self, amounts: Array) -> tuple[float, str]:
        """The largest of the amounts, one for each point, and its place. Collective."""
        return locate_largest(self.sites.space, np.repeat(amounts, self.rows.admissible.width))

    def function(self, values: Array) -> fem.Function:
        """A Function with these values, one for each point. Collective."""
        space = self.sites.space
        if isinstance(self.rows.admissible, Ball):
            space = hosts.scalar_twin(space)
        return spaces.write(fem.Function(space), values)


def sample(source: PointwiseConstraint, name: str, unknowns: Unknowns) -> Sampled:
    """Discretize a constraint, and refuse it if it plainly cannot hold. Collective."""
    primal = unknowns.primal
    expression = with_parts_resolved(as_expression(source.expression, name), list(primal.values()))
    primal = {block: f for block, f in primal.items() if contains(expression, [f])}
    # A control that is a few numbers has no points to offer.
    owners = [b for b, f in primal.items() if b != STATE and not f.ufl_element().is_real]
    owners = owners or ([STATE] if STATE in primal else list(primal))
    if isinstance(source, NormBound) and owners == [STATE]:
        space = hosts.quadrature_host(expression, primal[owners[0]].function_space)
    else:
        space = hosts.nodal_host(expression, [primal[block] for block in owners])

    if isinstance(source, Bounds) and space.ufl_element().embedded_superdegree > 1:
        warn(
            f"{name} holds at the nodes only. Between them, "
            "an element of degree 2 or more can pass its bounds."
        )
    measures = [measure for block in owners for measure in unknowns.measures[block]]
    on_boundary = all(map(unknowns.is_on_facets, owners))
    part = spaces.nodal_components(space, name)[0]
    selection = select(unknowns.domain, part, source.on, prefer_facets=on_boundary)
    sites = Sites(unknowns.assembler, space, selection)
    weights = unknowns.mass(space, measures)
    if selection.on_facets and isinstance(source, NormBound) and owners == [STATE]:
        raise ProblemError(f"{name} holds in cells, but {source.on!r} tags facets.")
    if selection.on_facets and not on_boundary:
        on_surface = unknowns.mass(space, [unknowns.domain.ds(source.on)])  # type: ignore[arg-type]
        weights = np.where((on_surface > 0) & (weights > 0), on_surface, weights)
    sites.selected &= weights > 0
    comm = space.mesh.comm
    if not count(comm, sites.selected):
        raise ProblemError(f"{name} holds nowhere: the control does not act on {source.on!r}.")

    gradient, offset = sites.linearize(expression, primal)
    if count(comm, ~np.isfinite(sum((block.row_norms for block in gradient.values()), offset))):
        raise ProblemError(f"The expression of {name} is NaN or infinite somewhere.")
    if isinstance(source, Bounds):
        admissible: Interval | Ball = _interval(source, name, sites, offset)
        offset = np.zeros_like(offset)
    else:
        admissible = _ball(source, name, sites)
    weights = np.where(sites.selected, weights, mean(comm, weights[sites.selected]))
    rows = Constraint(comm, name, gradient, offset, admissible, weights, Enforcement.PENALTY)
    return _without_fixed_rows(Sampled(sites, rows, on_boundary or selection.on_facets), unknowns)


def _tightest(sites: Sites, bound: Any, sign: int, role: str) -> Array:
    """The bound at each site, or the tightest where it jumps. `sign` is +1 for a lower bound."""
    if bound is None:
        return np.full(len(sites.selected), -sign * np.inf)
    values = np.where(sites.selected, sites.largest(as_expression(bound, role), sign), -np.inf)
    if count(sites.space.mesh.comm, values == np.inf):
        _, place = locate_largest(sites.space, values)
        raise ProblemError(f"{role} is NaN or {sign * np.inf:+} at {place}.")
    return sign * values


def _interval(source: Bounds, name: str, sites: Sites, offset: Array) -> Interval:
    lower = _tightest(sites, source.lower, 1, f"The lower bound of {name}")
    upper = _tightest(sites, source.upper, -1, f"The upper bound of {name}")
    return uncrossed(Interval(lower - offset, upper - offset), sites, f"The bounds of {name}")


def uncrossed(interval: Interval, sites: Sites, role: str) -> Interval:
    """The interval, if its lower bound passes the upper by rounding at most. Collective."""
    comm, lower, upper = sites.space.mesh.comm, interval.lower, interval.upper
    crossed = lower > upper
    scale = largest(comm, np.concatenate([lower[crossed], upper[crossed]]))
    scale = max(scale, mean(comm, np.abs(lower[np.abs(lower) < 1e19])))
    if count(comm, lower - upper > _ROUNDING * scale):
        amount, place = locate_largest(sites.space, lower - upper)
        raise ProblemError(
            f"{role} are crossed: the lower bound exceeds the upper bound by {amount:.3g} "
            f"at {place}."
        )
    return Interval(np.minimum(lower, upper), upper)


def _ball(source: NormBound, name: str, sites: Sites) -> Ball:
    radius = _tightest(sites, source.upper, -1, f"The upper bound of {name}")
    if count(sites.space.mesh.comm, radius < 0):
        amount, place = locate_largest(sites.space, -radius)
        raise ProblemError(f"{name} bounds a norm by the negative number {-amount:.3g} at {place}.")
    width = sites.space.dofmap.index_map_bs
    return Ball(radius[::width], width)


def _without_fixed_rows(sampled: Sampled, unknowns: Unknowns) -> Sampled:
    """Check the points that no unknown can move, and lift their bounds."""
    rows = sampled.rows
    movable = rows.norms(_reach(rows.gradient, unknowns.fixed)) > 0
    violation = np.where(movable, 0.0, rows.violation(unknowns.origin))
    if largest(rows.comm, violation) > _ROUNDING * _scale(rows, unknowns):
        amount, place = sampled.worst(violation)
        raise ProblemError(
            f"The problem is infeasible: {rows.name} is violated by {amount:.3g} at {place}, "
            "where the Dirichlet conditions leave no freedom. Limit it with on=."
        )
    return replace(sampled, rows=replace(rows, admissible=rows.admissible.only_at(movable)))


def _scale(rows: Constraint, unknowns: Unknowns) -> float:
    """The size of the values that are nearest to the origin's and admissible."""
    values = rows.value(unknowns.origin)
    nearest = rows.admissible.project(values)
    bounds = np.concatenate(
        [np.ravel(field) for field in vars(rows.admissible).values() if np.ndim(field)]
    )
    return max(largest(rows.comm, nearest), mean(rows.comm, np.abs(bounds[np.abs(bounds) < 1e19])))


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
