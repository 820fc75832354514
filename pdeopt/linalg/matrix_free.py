"""A linear operator of which only the action is known."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array

_PROBES = 8


class MatrixFree(Sparse):
    """Supports products with arrays and a transpose, and estimates the size of its rows."""

    @staticmethod
    def from_actions(
        comm: MPI.Comm,
        local_shape: tuple[int, int],
        apply: Callable[[Array], Array],
        apply_transpose: Callable[[Array], Array],
    ) -> "MatrixFree":
        """From collective functions on each rank's part of an array."""
        shell = Shell()
        shell.action = lambda x, y: np.copyto(y, apply(x))
        shell.transposed = lambda x, y: np.copyto(y, apply_transpose(x))
        sizes = [(size, PETSc.DECIDE) for size in local_shape]
        mat = PETSc.Mat().createPython(sizes, shell, lasting(comm))
        return MatrixFree(mat.setUp())

    @cached_property
    def row_norms(self) -> Array:
        """The largest response to a few random vectors, which is right in magnitude."""
        probes = np.random.default_rng(self.comm.rank).normal(size=(_PROBES, self.local_shape[1]))
        return np.max([np.abs(self @ probe) for probe in probes], axis=0)

    @cached_property
    def _transpose(self) -> "MatrixFree":
        return MatrixFree(PETSc.Mat().createTranspose(self.mat))
