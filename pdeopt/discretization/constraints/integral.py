"""One of the user's integral constraints, as a dense row."""

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from pdeopt.convex.sets import Interval
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint, without_fixed_rows
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, at_zero, contains, derivative_of, uniform_value
from pdeopt.model.problem import Problem, prepared
from pdeopt.parallel import count
from pdeopt.solvers.constraint import Constraint, Enforcement


def sample_integral(
    problem: Problem, source: IntegralBounds, name: str, unknowns: Unknowns
) -> DiscreteConstraint:
    """Discretize the constraint. Its one row belongs to the dof of a real space. Collective."""
    assembler, mesh = unknowns.assembler, problem.domain.mesh
    form = prepared(problem, source.form)
    real = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
    ones = np.ones(numbering.owned_size(real))
    gradient: dict[str, Sparse] = {}
    for block, function in unknowns.primal.items():
        if contains(form, [function]):
            space = function.function_space
            derivative = derivative_of(form, function, ufl.TestFunction(space))
            column = scipy.sparse.csr_array(assembler.vector(derivative, space)[:, None])
            gradient[block] = DenseRows(Sparse.from_rows(mesh.comm, column, len(ones)))
    offset = assembler.scalar(at_zero(form, unknowns.primal.values())) * ones
    if count(mesh.comm, ~np.isfinite(sum((row.row_norms for row in gradient.values()), offset))):
        raise ProblemError(f"The form of {name} is NaN or infinite. Check its data.")

    lower, upper = (
        none if bound is None else uniform_value(as_expression(bound, name)).item()
        for bound, none in ((source.lower, -np.inf), (source.upper, np.inf))
    )
    if not (lower <= upper and lower < np.inf and upper > -np.inf):
        raise ProblemError(
            f"The bounds of {name} are crossed or NaN: lower is {lower}, and upper is {upper}."
        )
    bounds = Interval(lower - offset, upper - offset)
    rows = Constraint(mesh.comm, name, gradient, 0 * ones, bounds, ones, Enforcement.BORDER)
    return without_fixed_rows(DiscreteConstraint(real, ones > 0, rows, on_facets=False), unknowns)
