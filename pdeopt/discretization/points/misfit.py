"""The misfit of measurements, as a part of the objective."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from pdeopt.discretization.points.location import locate_inside
from pdeopt.discretization.points.mapping import PointMap
from pdeopt.discretization.repetition import StepMaps
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.failures import on_each
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import as_expression, those_in, with_parts_resolved
from pdeopt.model.measurements import Measurements, arrays_of
from pdeopt.parallel import Array, differ_between_ranks, total


class Misfit:
    """½ Σ w (g(x) - value)², with its derivatives. Everything is collective."""

    def __init__(self, source: Measurements, name: str, unknowns: Unknowns) -> None:
        mesh = unknowns.domain.mesh
        self._comm, self._unknowns = mesh.comm, unknowns
        self._interpolation = unknowns.axis.interpolation(source, name)
        points, values, weights = on_each(mesh.comm, lambda: arrays_of(source))
        if differ_between_ranks(self._comm, points, values, weights):
            raise ProblemError(
                f"The arrays of {name} differ between the ranks. Every rank must pass all points, "
                "and random noise needs the same seed on each."
            )
        self._points, own = locate_inside(mesh, points, name)
        self._values, self._weights = values[own].ravel(), weights[own].ravel()
        expression = as_expression(source.expression, name)
        self.expression = with_parts_resolved(expression, list(unknowns.primal.values()))
        self._map = self.sampled(self.expression, unknowns.step.variables)
        self.is_quadratic = self._map.is_affine
        self._primal = list(unknowns.primal)
        self._point = BlockVector()
        self._derivative: dict[str, Sparse] = {}
        self._products = BlockMatrix()

    def value(self, x: BlockVector, *, accurate: bool = False) -> float:
        """The misfit, which is always accurate."""
        return total(self._comm, self._weights @ self._residual(x) ** 2) / 2

    def gradient(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """Gᵀ W (g(x) - value), or these blocks of it."""
        weighted, blocks = self.weighted_residual(x), self._derivative_at(x)
        wanted = (name for name in blocks if rows is None or name in rows)
        return BlockVector({name: blocks[name].transposed_times(weighted) for name in wanted})

    def gauss_newton(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ W G."""
        blocks = self._derivative_at(x)
        if not self._products:
            weighted = {name: block.scaled(self._weights) for name, block in blocks.items()}
            self._products = BlockMatrix(
                {(i, j): blocks[i].T @ weighted[j] for i in blocks for j in blocks}
            )
        return self._products

    def hessian(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ W G plus the expression's own curvature."""
        if self.is_quadratic:
            return self.gauss_newton(x)
        return self.gauss_newton(x) + self._map.curvature(x, self.weighted_residual(x))

    def weighted_residual(self, x: BlockVector) -> Array:
        """W (g(x) - value)."""
        return self._weights * self._residual(x)

    def sampled(self, expression: Any, unknowns: Mapping[str, fem.Function]) -> "_Readings":
        """An expression of the measured one's shape, at the same points and times."""
        axis, width = self._unknowns.axis, int(np.prod(expression.ufl_shape))
        rows = np.arange(len(self._points) * width).reshape(-1, width)
        if self._interpolation is None:
            return PointMap(expression, unknowns, self._points, rows, rows.size)
        (steps, shares), variables = self._interpolation, those_in(expression, unknowns)
        maps: list[PointMap] = []
        for step in steps:
            axis.move_to(step)
            parts = (expression, variables, self._points, rows, rows.size)
            maps.append(PointMap(*parts) if not maps or axis.varies(expression) else maps[-1])
        by_step = StepMaps(maps, variables, self._unknowns.repetition(steps.tolist()))
        # The readings come point by point, and the steps' values time by time.
        weights = scipy.sparse.kron(shares, scipy.sparse.eye_array(rows.size), format="csr")
        order = np.arange(weights.shape[0]).reshape(len(shares), *rows.shape).swapaxes(0, 1)
        interpolation = Sparse.local(self._comm, weights[order.ravel()])
        return _Interpolated(by_step, interpolation, is_affine=maps[0].is_affine)

    def _residual(self, x: BlockVector) -> Array:
        return self._map.value(x) - self._values

    def _derivative_at(self, x: BlockVector) -> dict[str, Sparse]:
        x = x.only(self._primal)
        if not (self._derivative and (self.is_quadratic or x.is_identical(self._point))):
            self._point, self._derivative, self._products = (
                x,
                self._map.derivative(x),
                BlockMatrix(),
            )
        return self._derivative


class _Interpolated:
    """Weighted sums of the values in some steps."""

    def __init__(self, steps: StepMaps, weights: Sparse, *, is_affine: bool) -> None:
        self._steps, self._weights, self.is_affine = steps, weights, is_affine

    def value(self, x: BlockVector) -> Array:
        return self._weights @ self._steps.value(x)

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        return {name: self._weights @ block for name, block in self._steps.derivative(x).items()}

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        return self._steps.curvature(x, self._weights.transposed_times(multiplier))


type _Readings = PointMap | _Interpolated
