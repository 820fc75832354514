"""One of the user's integral constraints, as a dense row."""

from collections.abc import Mapping

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from pdeopt.convex.sets import Interval
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, contains, degree_in, uniform_value
from pdeopt.model.problem import prepared
from pdeopt.parallel import Array, count, total
from pdeopt.solvers.constraint import Constraint, Enforcement


class _Integral:
    """A functional as a function with one value, which is the dof of a real space. Collective.

    Args:
        size: That space's owned dofs: one or none.
    """

    def __init__(self, form: ufl.Form, unknowns: Unknowns, size: int) -> None:
        self._derivatives = unknowns.functional(form)
        self._comm, self._size = unknowns.domain.mesh.comm, size

    def value(self, x: BlockVector) -> Array:
        return np.full(self._size, self._derivatives.value(x, accurate=True))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        return self.as_rows(self._derivatives.gradient(x))

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        factor, blocks = total(self._comm, multiplier), self._derivatives.hessian(x).items()
        return BlockMatrix({key: block.times(factor) for key, block in blocks if factor})

    def as_rows(self, gradient: Mapping[str, Array]) -> dict[str, Sparse]:
        columns = {name: scipy.sparse.csr_array(part[:, None]) for name, part in gradient.items()}
        return {
            n: DenseRows(Sparse.from_rows(self._comm, c, self._size)) for n, c in columns.items()
        }


def sample_integral(
    source: IntegralBounds, name: str, unknowns: Unknowns
) -> DiscreteConstraint:
    """Discretize the constraint. Its one row belongs to the dof of a real space. Collective."""
    mesh, form = unknowns.domain.mesh, prepared(unknowns.problem, source.form)
    real = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
    ones = np.ones(numbering.owned_size(real))
    integral = _Integral(form, unknowns, len(ones))
    zero = 0.0 * unknowns.origin.only(n for n, f in unknowns.primal.items() if contains(form, [f]))
    is_affine = degree_in(form, unknowns.primal.values()) <= 1
    if is_affine:
        gradient, offset = integral.derivative(zero), integral.value(zero)
    else:
        gradient, offset = integral.as_rows({n: part + 1 for n, part in zero.items()}), 0 * ones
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
    rows = Constraint(
        mesh.comm,
        name,
        gradient,
        0 * ones,
        bounds,
        ones,
        Enforcement.BORDER,
        nonlinear=None if is_affine else integral,
    )
    return DiscreteConstraint(real, ones > 0, rows, on_facets=False)
