"""The steps of the controls that keep their bounds and a few linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt.parallel import Array, total
from pdeopt.solvers.failures import Infeasible

_GROWTH, _MAX_WIDENINGS = 8.0, 40


@dataclass(frozen=True)
class Row:
    """lower ≤ normal · step ≤ upper."""

    normal: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class FeasibleSteps:
    """A box cut by slabs. All methods are collective.

    Attributes:
        metric: The diagonal matrix of the norm in which `project` finds the nearest step.
    """

    comm: MPI.Comm
    lower: Array
    upper: Array
    rows: Sequence[Row]
    metric: Array

    def project(self, step: Array) -> tuple[Array, list[float]]:
        """The nearest feasible step, and the rows' multipliers. Raises `Infeasible`."""
        return self._project(step, self.rows)

    def _project(self, step: Array, rows: Sequence[Row]) -> tuple[Array, list[float]]:
        """A row's value falls with its multiplier, if the later rows are kept by their own."""
        if not rows:
            return np.clip(step, self.lower, self.upper), []
        row, push = rows[0], rows[0].normal / self.metric

        def value(multiplier: float) -> float:
            return total(
                self.comm, row.normal @ self._project(step - multiplier * push, rows[1:])[0]
            )

        unmoved, multiplier = value(0.0), 0.0
        bound = float(np.clip(unmoved, row.lower, row.upper))
        if abs(unmoved - bound) > 1e-15 * total(self.comm, np.abs(row.normal * step)):
            near, far = 0.0, np.float64(unmoved - bound) / total(self.comm, row.normal @ push)
            for _ in range(_MAX_WIDENINGS):
                if (value(far) - bound) * np.sign(unmoved - bound) <= 0:
                    break
                near, far = far, _GROWTH * far
            else:
                raise Infeasible
            from scipy.optimize import brentq  # It takes long to import.

            multiplier = brentq(
                lambda m: value(m) - bound, near, far, xtol=1e-300, rtol=1e-14, disp=False
            )
        nearest, others = self._project(step - multiplier * push, rows[1:])
        return nearest, [multiplier, *others]
