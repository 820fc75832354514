"""The values of a field at given points."""

import numpy as np
import numpy.typing as npt
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from pdeopt.discretization.points.location import locate_inside
from pdeopt.discretization.points.mapping import PointMap
from pdeopt.errors import ProblemError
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
    points = as_points(points, "evaluate")
    meshes = {function.function_space.mesh for function in extract_coefficients(expression)}
    if len(meshes) != 1:
        raise ProblemError("The expression of evaluate must contain Functions, all on one mesh.")
    (mesh,) = meshes
    if points.shape[1] < mesh.geometry.dim:
        raise ProblemError(
            f"The points of evaluate need {mesh.geometry.dim} coordinates each. "
            "Write a single point as a list of one, such as [(0.5, 0.5)]."
        )
    if differ_between_ranks(mesh.comm, points):
        raise ProblemError("The points of evaluate differ between the ranks. Pass all on each.")
    located, own = locate_inside(mesh, points, "evaluate")
    shape = (len(points), *expression.ufl_shape)
    places = np.arange(np.prod(shape)).reshape(len(points), int(np.prod(shape[1:])))
    values = PointMap(expression, {}, located, places[own], places.size).value(BlockVector())
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(shape)
