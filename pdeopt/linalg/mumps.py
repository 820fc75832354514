"""LU factorization by MUMPS: its ordering, its pivots, and the refinement of its solutions."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, count, total
from pdeopt.signals import deferring_sigterm, is_sigterm_deferred

# Indefinite matrices delay pivots, which overruns the work space that MUMPS has planned for.
_WORKSPACE_TRIALS = (100, 400, 1600, 6400)
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_MINIMUM_FILL, _SCOTCH, _METIS, _MINIMUM_DEGREE = 2, 3, 5, 6
_SYMBOLIC_ANALYSIS, _QUOTIENT_GRAPH = 58, 1
_THREADS = Path("/proc/self/task")
_LARGE = 10_000
# The operations for each unknown from which a factorization takes longer than METIS does.
_COSTLY = 80_000
# A pivot must be this fraction of its column. The usual 0.01 compares the elliptic operator with
# the barriers and penalties beside it, which may be 1e10 times as large. It then delays most
# pivots, and the factors fill in.
_PIVOT_THRESHOLD = 1e-8
# The backward error that a stable factorization leaves, with some to spare.
_ROUNDING = 1e-14
# Refinement that gains less than this factor in a step is slower than stable pivots.
_LEAST_GAIN = 10


class Factorization:
    """The factors of one matrix after another. All methods are collective.

    Args:
        prefix: Of the PETSc options.
        configurable: Whether the options may choose another method altogether.
        is_elliptic: Whether elliptic operators lie on the diagonal. It then gives the pivots,
            unless iterative refinement shows them to be unstable.
        is_reused: Whether each matrix serves dozens of solves. On one rank in 2D, PETSc's own
            factors then pay: they take three times as long to make, and a third to apply.
        is_mixed: Whether some of those operators' unknowns, such as a pressure, have no diagonal.
            Minimum fill takes these first, for up to 25 times the operations of nested dissection.
    """

    def __init__(
        self,
        prefix: str,
        dimension: int,
        *,
        configurable: bool,
        is_elliptic: bool,
        is_reused: bool,
        is_mixed: bool = False,
    ) -> None:
        self._prefix, self._dimension, self._configurable = prefix, dimension, configurable
        self._is_elliptic = self._trusts_diagonal = is_elliptic
        self._prefers_petsc = is_reused and dimension < 3
        self._is_mixed = is_mixed
        self._ksp: PETSc.KSP | None = None

    def factor(self, matrix: Sparse) -> None:
        """Take on a new matrix.

        The central path repeats one pattern of nonzeros. That needs only one analysis, and so can
        afford the better ordering.
        """
        repeats = self._trusts_diagonal and self._has_pattern_of(matrix)
        self._matrix = matrix
        deserves_metis = repeats and self._ksp and _uses_mumps(self._ksp) and self._deserves_metis()
        if not repeats or deserves_metis or not self._refactored():
            self._analyse_and_factor(metis=bool(deserves_metis))

    def solve(self, rhs: Array, weights: Array, *, transposed: bool) -> Array:
        """Solve to rounding, in the sum of the residual's magnitudes with these weights."""
        if self._trusts_diagonal:
            if (solution := self._refined(rhs, weights, transposed)) is not None:
                return solution
            self._trusts_diagonal = False
            self._analyse_and_factor()
        if (solution := self._substituted(rhs, transposed)) is None:
            raise LinearSolveError("the factorization of the Newton matrix broke down")
        return solution

    def _refined(self, rhs: Array, weights: Array, transposed: bool) -> Array | None:
        """The solution by iterative refinement, or None if that stalls."""
        matrix, comm = self._matrix, self._matrix.comm
        times = Sparse.transposed_times if transposed else Sparse.__matmul__
        solution, residual, before = np.zeros_like(rhs), rhs, np.inf
        while (correction := self._substituted(residual, transposed)) is not None:
            solution = solution + correction
            residual = rhs - times(matrix, solution)
            terms = times(matrix.magnitude, np.abs(solution)) + np.abs(rhs)
            error = total(comm, weights @ np.abs(residual))
            if error <= _ROUNDING * total(comm, weights @ terms):
                return solution
            if not error < before / _LEAST_GAIN:
                break
            before = error
        return None

    def _substituted(self, rhs: Array, transposed: bool) -> Array | None:
        assert self._ksp is not None
        x, b = self._matrix.mat.createVecs()
        b.array_w[:] = rhs
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(b, x)
        is_sound = self._ksp.getConvergedReason() >= 0 and np.isfinite(x.norm())
        return np.array(x.array_r) if is_sound else None

    def _has_pattern_of(self, matrix: Sparse) -> bool:
        if self._ksp is None or matrix.shape != self._matrix.shape:
            return False
        old, new = self._matrix.rows(), matrix.rows()
        is_same = np.array_equal(old.indptr, new.indptr) and np.array_equal(
            old.indices, new.indices
        )
        return not count(matrix.comm, not is_same)

    def _deserves_metis(self) -> bool:
        assert self._ksp is not None
        factors = self._ksp.pc.getFactorMatrix()
        is_costly = factors.getMumpsRinfog(3) > _COSTLY * self._matrix.shape[0]
        return is_costly and factors.getMumpsIcntl(7) == _MINIMUM_FILL

    def _refactored(self) -> bool:
        """Whether the last analysis has served for the new values."""
        assert self._ksp is not None
        analysed = self._ksp.getOperators()[0]
        self._matrix.mat.copy(analysed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._ksp.setOperators(analysed)
        self._ksp.setUp()
        return self._status() >= 0

    def _analyse_and_factor(self, *, metis: bool = False) -> None:
        for percent in _WORKSPACE_TRIALS:
            self._ksp = None
            release_unused(self._matrix.comm)
            self._ksp = self._factored(percent, metis)
            if (status := self._status()) not in _WORKSPACE_TOO_SMALL:
                break
        if status < 0:
            self._ksp = None
        if status in _SINGULAR:
            raise LinearSolveError("the Newton matrix is singular")
        if status < 0:
            raise LinearSolveError(f"MUMPS failed with error {status}; it may be out of memory")

    @deferring_sigterm()
    def _factored(self, workspace: int, metis: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.mat.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix.mat)
        ksp.setType("preonly")
        if self._prefers_petsc and self._trusts_diagonal and ksp.comm.size == 1:
            ksp.pc.setType("lu")
            ksp.pc.setFactorSolverType("petsc")
            ksp.setUp()
            return ksp
        use_mumps(ksp.pc, self._dimension, workspace)
        factors = ksp.pc.getFactorMatrix()
        if metis or self._is_mixed:
            factors.setMumpsIcntl(7, _nested_dissection())
        if self._is_elliptic:  # The diagonal needs no search.
            factors.setMumpsIcntl(6, 0)
        if self._trusts_diagonal:
            factors.setMumpsCntl(1, _PIVOT_THRESHOLD)
        if self._configurable:
            ksp.setFromOptions()
        ksp.setUp()
        self._trusts_diagonal &= _uses_mumps(ksp)
        return ksp

    def _status(self) -> int:
        assert self._ksp is not None
        return self._ksp.pc.getFactorMatrix().getMumpsInfog(1) if _uses_mumps(self._ksp) else 0


def use_mumps(pc: PETSc.PC, dimension: int, workspace: int = _WORKSPACE_TRIALS[0]) -> None:
    """Have a preconditioner that knows its matrix factor it, with `workspace` percent to spare.

    It may use METIS only within `deferring_sigterm`, which must then last until it is set up.
    """
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setOptionsPrefix(pc.getOptionsPrefix())  # Made this early, it has inherited none.
    factor.setMumpsIcntl(14, workspace)
    # METIS saves more time than it takes only on large meshes in 3D.
    is_large = dimension > 2 and pc.getOperators()[0].getSize()[0] > _LARGE
    factor.setMumpsIcntl(7, _nested_dissection() if is_large else _MINIMUM_FILL)
    # The default of MUMPS 5.8 aborts the process on some matrices. PETSc 3.19 rejects the setting.
    with suppress(PETSc.Error):
        factor.setMumpsIcntl(_SYMBOLIC_ANALYSIS, _QUOTIENT_GRAPH)


def _nested_dissection() -> int:
    """METIS, unless a SIGTERM could reach its handler, which would hang the process.

    Where the threads cannot be listed, as on macOS, one of them might take the signal.
    """
    if _THREADS.is_dir() and is_sigterm_deferred():
        return _METIS
    return _SCOTCH if PETSc.Sys.hasExternalPackage("ptscotch") else _MINIMUM_DEGREE


def _uses_mumps(ksp: PETSc.KSP) -> bool:
    return ksp.pc.getType() in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps"
