"""One of the user's integral constraints, as a dense row."""

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.convex.sets import Interval
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, uniform_value
from pdeopt.model.problem import prepared
from pdeopt.parallel import Array, count, total
from pdeopt.solvers.constraint import Constraint, Enforcement


class Integral:
    """A functional as a function with one value, which is the dof of a real space. Collective.

    Attributes:
        weights: One for each of this rank's values.
    """

    def __init__(self, derivatives: Derivatives, mesh: Mesh) -> None:
        self.derivatives, self._comm = derivatives, mesh.comm
        self.space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
        self._size = numbering.owned_size(self.space)
        self.weights = np.ones(self._size)

    def value(self, x: BlockVector) -> Array:
        """On the rank that owns the dof."""
        return np.full(self._size, self.derivatives.value(x, accurate=True))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        """Its gradient, as a row."""
        return {n: DenseRows(self._column(g)) for n, g in self.derivatives.gradient(x).items()}

    def pattern(self, x: BlockVector) -> dict[str, Sparse]:
        """Rows with an entry wherever the derivative may have one."""
        return {n: DenseRows(self._column(np.ones(len(x[n])))) for n in self.derivatives.blocks}

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        """Its Hessian, times the multiplier."""
        factor, blocks = total(self._comm, multiplier), self.derivatives.hessian(x).items()
        return BlockMatrix({key: block.times(factor) for key, block in blocks if factor})

    def bounds(self, source: IntegralBounds, name: str) -> tuple[Array, Array]:
        """The lower and the upper one."""
        lower, upper = (
            none if bound is None else uniform_value(as_expression(bound, name)).item()
            for bound, none in ((source.lower, -np.inf), (source.upper, np.inf))
        )
        if not (lower <= upper and lower < np.inf and upper > -np.inf):
            raise ProblemError(
                f"The bounds of {name} are crossed or NaN: lower is {lower}, and upper is {upper}."
            )
        return np.full(self._size, lower), np.full(self._size, upper)

    def _column(self, values: Array) -> Sparse:
        return Sparse.from_rows(self._comm, scipy.sparse.csr_array(values[:, None]), self._size)


def sample_integral(
    source: IntegralBounds, name: str, unknowns: Unknowns, integral: Integral | None = None
) -> DiscreteConstraint:
    """Discretize the constraint, whose form is the `integral` if that is given. Collective."""
    mesh, form = unknowns.domain.mesh, prepared(unknowns.problem, source.form)
    integral = integral or Integral(unknowns.functional(form), mesh)
    zero, zeros = 0.0 * unknowns.origin.only(integral.derivatives.blocks), 0 * integral.weights
    is_affine = integral.derivatives.degree <= 1
    if is_affine:
        gradient, offset = integral.derivative(zero), integral.value(zero)
    else:
        gradient, offset = integral.pattern(zero), zeros
    if count(mesh.comm, ~np.isfinite(sum((row.row_norms for row in gradient.values()), offset))):
        raise ProblemError(f"The form of {name} is NaN or infinite. Check its data.")

    lower, upper = integral.bounds(source, name)
    parts = (gradient, zeros, Interval(lower - offset, upper - offset), integral.weights)
    nonlinear = None if is_affine else integral
    rows = Constraint(mesh.comm, name, *parts, Enforcement.BORDER, nonlinear=nonlinear)
    selected = np.ones(numbering.owned_size(integral.space), bool)
    return DiscreteConstraint(integral.space, selected, rows, on_facets=False)
