"""The values of a field at given points."""

import numpy as np
import numpy.typing as npt
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from pdeopt.capacity import shortage
from pdeopt.discretization.points.location import locate_inside
from pdeopt.discretization.points.mapping import PointMap, bytes_to_sample
from pdeopt.errors import ProblemError
from pdeopt.failures import on_each
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.expressions import Expression, as_expression
from pdeopt.model.measurements import as_points
from pdeopt.parallel import Array, differ_between_ranks


def evaluate(expression: Expression, points: npt.ArrayLike) -> Array:
    """The values of a Function or of an expression at points, as `Measurements` takes them.

    Collective. Every rank passes the same points, and gets all values.

    Args:
        expression: Such as `result.state`, `result.states[3]` or `k * grad(y)`.
        points: One in each row. They must lie in the mesh.

    Returns:
        One value for each point, of the expression's shape.
    """
    expression = as_expression(expression, "The expression of evaluate")
    meshes = {function.function_space.mesh for function in extract_coefficients(expression)}
    if len(meshes) != 1:
        raise ProblemError("The expression of evaluate must contain Functions, all on one mesh.")
    (mesh,) = meshes
    coordinates = on_each(mesh.comm, lambda: as_points(points, "evaluate"))
    if differ_between_ranks(mesh.comm, coordinates):
        raise ProblemError("The points of evaluate differ between the ranks. Pass all on each.")
    if coordinates.shape[1] < mesh.geometry.dim:
        raise ProblemError(
            f"The points of evaluate need {mesh.geometry.dim} coordinates each. "
            "Write a single point as a list of one, such as [(0.5, 0.5)]."
        )
    memory = bytes_to_sample(expression, len(coordinates), mesh.comm.size)
    if lack := shortage(mesh.comm, entries=0, rows=0, memory=memory):
        raise ProblemError(
            f"The list of {len(coordinates):,} points is too large. {lack} Or evaluate it in parts."
        )
    located, own = locate_inside(mesh, coordinates, "evaluate")
    shape = (len(coordinates), *expression.ufl_shape)
    places = np.arange(np.prod(shape)).reshape(len(coordinates), int(np.prod(shape[1:])))
    values = PointMap(expression, {}, located, places[own], places.size).value(BlockVector())
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(shape)
