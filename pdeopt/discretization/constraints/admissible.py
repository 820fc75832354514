"""For each kind of pointwise constraint, the convex set that its values must lie in."""

from functools import singledispatch
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from pdeopt.convex.sets import Ball, ConvexSet, Interval
from pdeopt.discretization.constraints.points import ConstraintPoints
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.errors import ProblemError
from pdeopt.model.conditions import Bounds, NormBound, PointwiseConstraint
from pdeopt.model.expressions import as_expression
from pdeopt.parallel import Array, count, mean

ROUNDING, STANDS_FOR_INFINITY = 1e-12, 1e19


@singledispatch
def admissible_set(
    source: PointwiseConstraint, name: str, points: ConstraintPoints, offset: Array
) -> tuple[ConvexSet, Array]:
    """The set C and the offset of the rows G x + offset ∈ C. Collective.

    Args:
        name: Of the constraint, for messages.
        offset: The expression at x = 0.
    """
    raise ProblemError(f"No admissible set is registered for {name}.")


def bound_values(
    points: ConstraintPoints, bound: Any, side: Literal["lower", "upper"], name: str
) -> Array:
    """A bound for each entry of the values: the tightest where it jumps, and ±∞ outside `on`."""
    sign, role = (1 if side == "lower" else -1), f"The {side} bound of {name}"
    if bound is None:
        return np.broadcast_to(-sign * np.inf, points.selected.shape)
    values = np.where(points.selected, points.largest(as_expression(bound, role), sign), -np.inf)
    if count(points.space.mesh.comm, values == np.inf):
        _, place = locate_largest(points.space, values)
        raise ProblemError(f"{role} is NaN or {sign * np.inf:+} at {place}.")
    return sign * values


@admissible_set.register
def _interval(
    source: Bounds, name: str, points: ConstraintPoints, offset: Array
) -> tuple[ConvexSet, Array]:
    """The offset goes into the bounds, so that a bound on the control is one on its dofs."""
    lower = bound_values(points, source.lower, "lower", name)
    upper = bound_values(points, source.upper, "upper", name)
    interval = Interval(lower - offset, upper - offset)
    excess = interval.lower - interval.upper
    comm = points.space.mesh.comm
    may_cross = source.lower is not None and source.upper is not None and count(comm, excess > 0)
    if may_cross and count(comm, excess > bound_rounding(comm, interval)):
        amount, place = locate_largest(points.space, excess)
        raise ProblemError(
            f"The bounds of {name} are crossed: the lower bound exceeds the upper bound by "
            f"{amount:.3g} at {place}. Swap or correct them."
        )
    lower = np.minimum(interval.lower, interval.upper)
    return Interval(lower, interval.upper), np.zeros(len(offset))


@admissible_set.register
def _ball(
    source: NormBound, name: str, points: ConstraintPoints, offset: Array
) -> tuple[ConvexSet, Array]:
    radius = bound_values(points, source.upper, "upper", name)
    if count(points.space.mesh.comm, radius < 0):
        amount, place = locate_largest(points.space, -radius)
        raise ProblemError(f"{name} bounds a norm by the negative number {-amount:.3g} at {place}.")
    return Ball(radius[:: points.width], points.width), offset


def bound_rounding(comm: MPI.Comm, admissible: ConvexSet) -> float:
    """By how much bounds may differ that are meant to be equal, as where two of them touch."""
    sizes = admissible.limits
    return ROUNDING * mean(comm, sizes[sizes < STANDS_FOR_INFINITY])
