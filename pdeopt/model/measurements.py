"""Data at points, and their misfit."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.failures import on_each
from pdeopt.model.expressions import Expression, as_expression
from pdeopt.parallel import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """The cost ½ Σ wᵢ ‖expression(xᵢ) - valueᵢ‖². Every rank passes the same arrays.

    Attributes:
        expression: What is measured, such as `y`, `y[0]` or `exp(u) * grad(y)`.
        points: The xᵢ, one in each row. They must lie in the mesh.
        values: One for each point, of the expression's shape.
        weights: One number, one for each point, or one for each value. For noise of standard
            deviation σ, take 1/σ².
        times: In a problem with a time, when the readings were taken; by default at the end. The
            values then have a row for each time. Between steps, the expression is interpolated.
    """

    expression: Expression
    points: npt.ArrayLike
    values: npt.ArrayLike
    weights: npt.ArrayLike = 1.0
    times: npt.ArrayLike | None = None

    def __post_init__(self) -> None:
        expression = as_expression(self.expression, "The expression of Measurements")
        meshes = [domain.ufl_cargo() for domain in ufl.domain.extract_domains(expression)]
        comm = meshes[0].comm if meshes and meshes[0] is not None else MPI.COMM_SELF
        on_each(comm, lambda: arrays_of(self))


def arrays_of(measurements: Measurements) -> tuple[Array, Array, Array]:
    """The points, the values and the weights, each with a row for each point.

    Such a row holds the readings of one time after the other.
    """
    shape = as_expression(measurements.expression, "The expression of Measurements").ufl_shape
    points = as_points(measurements.points, "Measurements")
    values, weights = (_finite(name, getattr(measurements, name)) for name in ("values", "weights"))
    count, width = len(points), int(np.prod(shape))
    times = () if measurements.times is None else _finite("times", measurements.times).shape
    if len(times) > 1 or times == (0,):
        raise ProblemError("The times of Measurements must be a number or a list of numbers.")
    if values.shape not in ((*times, count, *shape), (*times, count, width)):
        raise ProblemError(
            f"The values of Measurements must have shape {(*times, count, *shape)}, one for each "
            f"{'time and each ' * len(times)}row of the points, but have shape {values.shape}."
        )
    if weights.shape not in ((), (count,), values.shape) or np.any(weights < 0):
        raise ProblemError(
            "The weights of Measurements must be one number, one for each point or one for each "
            "value, and not negative."
        )
    layout = (int(np.prod(times)), count, width)
    weights = weights.reshape(layout) if weights.ndim > 1 else weights.reshape(-1, 1)
    values, weights = (
        np.broadcast_to(array, layout).swapaxes(0, 1).reshape(count, layout[0] * width)
        for array in (values.reshape(layout), weights)
    )
    return points, values, weights


def as_points(given: npt.ArrayLike, owner: str) -> Array:
    """The coordinates, with a row for each point. A flat list is one of points in 1D."""
    points = _finite("points", given, owner)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ProblemError(
            f"The points of {owner} must have one row of coordinates for each point, "
            f"but have shape {points.shape}."
        )
    return points


def _finite(name: str, given: npt.ArrayLike, owner: str = "Measurements") -> Array:
    try:
        array = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ProblemError(f"The {name} of {owner} must be an array of numbers.") from None
    if len(wrong := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise ProblemError(f"The {name} of {owner} are NaN or infinite in row {wrong[0, 0]}.")
    return np.asarray(array)
