"""The misfit of measurements that were taken at given times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from pdeopt.discretization.points.mapping import PointMap
from pdeopt.discretization.points.misfit import Misfit
from pdeopt.discretization.transient.maps import StepMaps
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import those_in
from pdeopt.model.measurements import Measurements
from pdeopt.model.time import move_to, varies
from pdeopt.parallel import Array, differ_between_ranks

# A time this near to the end of a step, as a fraction of the step, means that end.
_ROUNDING = 1e-9


class TimedMisfit(Misfit):
    """Between the ends of two steps, the expression is interpolated. Everything is collective."""

    def __init__(self, source: Measurements, name: str, unknowns: TransientUnknowns) -> None:
        time, self._unknowns = unknowns.time, unknowns
        times = np.ravel(time.end if source.times is None else source.times)
        if differ_between_ranks(time.domain.mesh.comm, times):
            raise ProblemError(f"The times of {name} differ between the ranks.")
        places = times * (time.steps / time.end)
        places = np.where(np.abs(places - places.round()) < _ROUNDING, places.round(), places)
        self._steps = np.unique([np.floor(places), np.ceil(places)]).astype(int)
        self._shares = np.maximum(1 - np.abs(places[:, None] - self._steps), 0.0)
        super().__init__(source, name, unknowns)

    def sampled(self, expression: Any, unknowns: Mapping[str, fem.Function]) -> Any:
        """An expression of the measured one's shape, at the same points and times."""
        time, width = self._unknowns.time, int(np.prod(expression.ufl_shape))
        variables = those_in(expression, self._unknowns.variables)
        rows = np.arange(len(self._points) * width).reshape(-1, width)
        maps: list[PointMap] = []
        for step in self._steps:
            move_to(time, step)
            is_new = not maps or varies(time, expression)
            parts = (expression, variables, self._points, rows, rows.size)
            maps.append(PointMap(*parts) if is_new else maps[-1])
        steps = StepMaps(maps, variables, self._unknowns.schedule(self._steps.tolist()))
        # The readings come point by point, and the steps' values time by time.
        weights = scipy.sparse.kron(self._shares, scipy.sparse.eye_array(rows.size), format="csr")
        order = np.arange(weights.shape[0]).reshape(len(self._shares), *rows.shape).swapaxes(0, 1)
        interpolation = Sparse.local(self._comm, weights[order.ravel()])
        return _Interpolated(steps, interpolation, is_affine=maps[0].is_affine)


class _Interpolated:
    def __init__(self, steps: StepMaps, weights: Sparse, *, is_affine: bool) -> None:
        self._steps, self._weights, self.is_affine = steps, weights, is_affine

    def value(self, x: BlockVector) -> Array:
        return self._weights @ self._steps.value(x)

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        return {name: self._weights @ block for name, block in self._steps.derivative(x).items()}

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        return self._steps.curvature(x, self._weights.transposed_times(multiplier))
