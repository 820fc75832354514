"""The solver of one time step, which is called thousands of times with the same matrix."""

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.equation import BlockSolver
from pdeopt.linalg.mumps import use_mumps
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import count, largest
from pdeopt.signals import deferring_sigterm

# The backward error of factors that need neither pivots nor refinement.
_ROUNDING = 1e-13


class StepSolver:
    """Plain factors, if one trial shows them to be stable. All methods are collective.

    Checking every solve, as the general solver does, takes as long as the substitution. Newton's
    method checks the whole trajectory's residual anyway.

    Args:
        general: For several fields, for a pressure, and for what is too large to factor.
        dimension: Of the mesh.
    """

    def __init__(self, general: BlockSolver, dimension: int, *, may_factor: bool) -> None:
        self.general, self._dimension = general, dimension
        self._may_factor = may_factor and len(general.names) == 1
        self._matrix: BlockMatrix | None = None
        self._pc: PETSc.PC | None = None

    @property
    def name(self) -> str:
        """The method in use."""
        return "direct" if self._may_factor else self.general.name

    def prepare(self, matrix: BlockMatrix, free: Masks) -> None:
        """Take on a new matrix, which is factored when a solve needs it."""
        self.general.prepare(matrix, free)
        self._matrix, self._free, self._pc = matrix, free, None

    def solve(self, values: BlockVector, reduction: float, *, transposed: bool) -> None:
        """Overwrite the right side with the solution, which is zero where nothing is free."""
        self._set_up()
        if self._pc is None:
            for name, part in self.general.solve(values, reduction, transposed=transposed).items():
                values[name][:] = part
            return
        (own,) = values.values()
        np.multiply(own, self._mask, out=self._rhs.array_w)
        self._solution.placeArray(own)
        is_other = transposed and not self._is_symmetric
        (self._pc.applyTranspose if is_other else self._pc.apply)(self._rhs, self._solution)
        self._solution.resetArray()

    def has_petsc_factors(self) -> bool:
        """Whether PETSc's own serve for this matrix, and not those of MUMPS or a cycle."""
        self._set_up()
        return self._pc is not None and self._pc.getFactorSolverType() != "mumps"

    def _set_up(self) -> None:
        if self._pc is None and self._may_factor:
            self._pc = self._factored()
            self._may_factor = self._pc is not None

    @deferring_sigterm()
    def _factored(self) -> PETSc.PC | None:
        assert self._matrix is not None
        (block,), (free,) = self._matrix.values(), self._free.values()
        comm, self._mask = block.comm, 1.0 * free
        if count(comm, free & ~(np.abs(block.diagonal) > 0.01 * block.row_norms)):
            return None
        matrix = block.scaled(free, free) + Diagonal(comm, 1.0 - free)
        self._is_symmetric = matrix.T is matrix
        self._solution, self._rhs = matrix.mat.createVecs()
        pc = PETSc.PC().create(matrix.mat.comm)
        pc.setOperators(matrix.mat)
        if comm.size == 1 and self._dimension < 3:
            pc.setType("cholesky" if self._is_symmetric else "lu")
            pc.setFactorOrdering("nd")
        else:
            use_mumps(pc, self._dimension)
        pc.setUp()
        return pc if self._is_stable(matrix, pc) else None

    def _is_stable(self, matrix: Sparse, pc: PETSc.PC) -> bool:
        comm = matrix.comm
        if count(comm, pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR):
            return False
        rhs = matrix @ np.random.default_rng(comm.rank).random(matrix.local_shape[1])
        self._rhs.array_w[:] = rhs
        pc.apply(self._rhs, self._solution)
        residual = matrix @ np.array(self._solution.array_r) - rhs
        return largest(comm, residual / matrix.row_norms) <= _ROUNDING
