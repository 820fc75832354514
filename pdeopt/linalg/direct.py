"""Sparse factorization of the reduced matrix, by MUMPS."""

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix
from pdeopt.linalg.sparse import Diagonal, petsc_indices
from pdeopt.parallel import count

# Indefinite matrices delay pivots, which overruns the work space that MUMPS has planned for.
_WORKSPACE_TRIALS = (100, 400, 1600, 6400)
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SINGULAR = (-6, -10)


class Direct:
    """Factors the submatrix of the free unknowns.

    Args:
        symmetric: Whether LDLᵀ will do.
        prefix: Of the PETSc options. MUMPS always reads its own.
        configurable: Whether the options may choose another method altogether.
    """

    name = "direct"
    iterations = 0

    def __init__(self, *, symmetric: bool, prefix: str, configurable: bool) -> None:
        self._symmetric = symmetric
        self.prefix = prefix
        self._configurable = configurable
        self._ksp: PETSc.KSP | None = None

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Factor a new matrix."""
        self._reduced = reduced
        self._free = np.concatenate(list(reduced.free.values()))
        self._ksp = None
        release_unused(reduced.comm)
        if not count(reduced.comm, self._free):
            return
        matrix = self._submatrix()
        for percent in _WORKSPACE_TRIALS:
            self._ksp = self._factor(matrix, percent)
            status = self._mumps_status()
            if status not in _WORKSPACE_TOO_SMALL:
                break
        if status in _SINGULAR:
            raise LinearSolveError("the Newton matrix is singular")
        if status < 0:
            raise LinearSolveError(f"MUMPS failed with error {status}; it may be out of memory")

    def solve(self, rhs: BlockVector, reduction: float, *, transposed: bool = False) -> BlockVector:
        """Solve to rounding, whatever the reduction."""
        rhs = rhs.only(self._reduced.free)
        solution = np.zeros(len(self._free))
        if self._ksp is not None:
            x, b = self._ksp.getOperators()[0].createVecs()
            b.array_w[:] = rhs.flat()[self._free]
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(b, x)
            if self._ksp.getConvergedReason() < 0 or not np.isfinite(x.norm()):
                raise LinearSolveError("the factorization of the Newton matrix broke down")
            solution[self._free] = x.array_r
        return rhs.like(solution)

    def _submatrix(self) -> PETSc.Mat:
        comm, blocks, names = lasting(self._reduced.comm), self._reduced.matrix, self._reduced.free
        for name, free in names.items():
            # In parallel, PETSc loses the upper triangle of a row that stores no diagonal.
            gaps = (
                blocks[name, name].diagonal == 0 if (name, name) in blocks else np.ones_like(free)
            )
            if count(comm, gaps & free):
                blocks += {(name, name): Diagonal(comm, np.finfo(float).tiny * gaps)}
        grid = [[blocks[i, j].mat if (i, j) in blocks else None for j in names] for i in names]
        whole = PETSc.Mat().createNest(grid, comm=comm).convert("aij", PETSc.Mat())
        rows = petsc_indices(whole.getOwnershipRange()[0] + np.flatnonzero(self._free))
        inactive = PETSc.IS().createGeneral(rows, comm=comm)
        matrix = whole.createSubMatrix(inactive, inactive)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        return matrix

    def _factor(self, matrix: PETSc.Mat, workspace: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        use_mumps(ksp.pc, symmetric=self._symmetric, workspace=workspace)
        if self._configurable:
            ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _mumps_status(self) -> int:
        assert self._ksp is not None
        return self._ksp.pc.getFactorMatrix().getMumpsInfog(1) if _uses_mumps(self._ksp) else 0


def use_mumps(
    pc: PETSc.PC, *, symmetric: bool = False, workspace: int = _WORKSPACE_TRIALS[0]
) -> None:
    """Have a preconditioner that knows its matrix factor it, with `workspace` percent to spare."""
    pc.setType("cholesky" if symmetric else "lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(14, workspace)
    # Order by METIS, and analyse by the quotient graph. The default analysis of MUMPS 5.8, by
    # column counts, aborts the process on some matrices.
    factor.setMumpsIcntl(7, 5)
    factor.setMumpsIcntl(58, 1)
    if symmetric:
        # Matching unknowns into 2 × 2 pivots beforehand takes longer than the factorization.
        factor.setMumpsIcntl(6, 0)
        factor.setMumpsIcntl(12, 1)


def _uses_mumps(ksp: PETSc.KSP) -> bool:
    return ksp.pc.getType() in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps"
