"""One of the user's integral constraints, as dense rows."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI

from pdeopt.convex.sets import Interval
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.repetition import Repeated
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


class _Total:
    """A functional as a function with one value, which is the dof of a real space. Collective.

    Args:
        size: One on the rank that owns that dof, and zero on the others.
    """

    def __init__(self, terms: Derivatives, comm: MPI.Comm, size: int) -> None:
        self._terms, self._comm, self._size = terms, comm, size

    def value(self, x: BlockVector) -> Array:
        return np.full(self._size, self._terms.value(x, accurate=True))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        gradient = self._terms.gradient(x).items()
        return {name: DenseRows(_column(self._comm, g, self._size)) for name, g in gradient}

    def pattern(self, x: BlockVector) -> dict[str, Sparse]:
        """Rows with an entry wherever the derivative may have one."""
        ones = {name: np.ones(len(x[name])) for name in self._terms.blocks}.items()
        return {name: DenseRows(_column(self._comm, own, self._size)) for name, own in ones}

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        factor, blocks = total(self._comm, multiplier), self._terms.hessian(x).items()
        return BlockMatrix({key: block.times(factor) for key, block in blocks if factor})


class _EachStep:
    """The terms of a sum over the steps, each as a value of its own, as for `_Total`."""

    def __init__(self, terms: Derivatives, comm: MPI.Comm, size: int) -> None:
        self._terms, self._comm, self._size = terms, comm, size

    def value(self, x: BlockVector) -> Array:
        return np.repeat(self._terms.step_values(x), self._size)

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        return self._as_rows(self._terms.step_gradients(x))

    def pattern(self, x: BlockVector) -> dict[str, Sparse]:
        gradients = self._terms.step_gradients(x).items()
        return self._as_rows({n: [np.ones(len(own[0]))] * len(own) for n, own in gradients})

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        return self._terms.weighted_hessian(x, np.concatenate(self._comm.allgather(multiplier)))

    def _as_rows(self, gradients: Mapping[str, Sequence[Array]]) -> dict[str, Sparse]:
        repetition, made = self._terms.repetition, {}
        assert isinstance(repetition, Repeated)
        for vector in (vector for vectors in gradients.values() for vector in vectors):
            if id(vector) not in made:  # Steps with the same gradient share its column.
                made[id(vector)] = _column(self._comm, vector, self._size)
        columns = {name: [made[id(v)] for v in vectors] for name, vectors in gradients.items()}
        return {block: DenseRows(own) for block, own in repetition.columns(columns).items()}


def sample_integral(source: IntegralBounds, name: str, unknowns: Unknowns) -> DiscreteConstraint:
    """Discretize the constraint: on a total, in each step, or once if it is steady. Collective."""
    mesh, axis, form = unknowns.domain.mesh, unknowns.axis, prepared(unknowns.problem, source.form)
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
    size, is_total = numbering.owned_size(space), axis.is_total(source.form)
    limits = [as_expression(end, name) for end in (source.lower, source.upper) if end is not None]
    steps = range(axis.steps, axis.steps + 1) if is_total else unknowns.steps_of(form, *limits)
    terms = unknowns.integral(form) if is_total else unknowns.summed(form, steps)
    integral = (_EachStep if len(steps) > 1 else _Total)(terms, mesh.comm, size)

    zero, zeros = 0.0 * unknowns.origin.only(terms.blocks), np.zeros(size * len(steps))
    is_affine = terms.degree <= 1
    if is_affine:
        gradient, offset = integral.derivative(zero), integral.value(zero)
    else:
        gradient, offset = integral.pattern(zero), zeros
    if count(mesh.comm, ~np.isfinite(sum((row.row_norms for row in gradient.values()), offset))):
        raise ProblemError(f"The form of {name} is NaN or infinite. Check its data.")

    bounds = []
    for step in steps:
        with nullcontext() if is_total else unknowns.at_step(step):
            bounds.append(_bounds(source, name))
    lower, upper = np.repeat(bounds, size, axis=0).T
    weights = zeros + (axis.duration / len(steps) if len(steps) > 1 else 1.0)
    parts = (gradient, zeros, Interval(lower - offset, upper - offset), weights, Enforcement.BORDER)
    rows = Constraint(mesh.comm, name, *parts, nonlinear=None if is_affine else integral)
    times = axis.times_of(None) if steps[0] == 1 and not is_total else None
    return DiscreteConstraint(space, np.ones(size, bool), rows, on_facets=False, times=times)


def _bounds(source: IntegralBounds, name: str) -> tuple[float, float]:
    lower, upper = (
        none if bound is None else uniform_value(as_expression(bound, name)).item()
        for bound, none in ((source.lower, -np.inf), (source.upper, np.inf))
    )
    if not (lower <= upper and lower < np.inf and upper > -np.inf):
        raise ProblemError(
            f"The bounds of {name} are crossed or NaN: lower is {lower}, and upper is {upper}."
        )
    return lower, upper


def _column(comm: MPI.Comm, values: Array, size: int) -> Sparse:
    return Sparse.from_rows(comm, scipy.sparse.csr_array(values[:, None]), size)
