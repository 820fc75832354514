"""A matrix of which only the action is known."""

from functools import cached_property

import numpy as np

from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array

_PROBES = 8


class MatrixFree(Sparse):
    """Supports products with arrays, and estimates the size of its rows."""

    @cached_property
    def row_norms(self) -> Array:
        """The largest response to a few random vectors, which is right in magnitude."""
        probes = np.random.default_rng(self.comm.rank).normal(size=(_PROBES, self.local_shape[1]))
        return np.max([np.abs(self @ probe) for probe in probes], axis=0)
