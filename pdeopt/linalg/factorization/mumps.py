"""LU factorization by MUMPS: its ordering, its pivots, and the refinement of its solutions."""

from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from pdeopt.capacity import available_memory
from pdeopt.linalg.factorization.memory import factor_bytes
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, count, largest, total
from pdeopt.signals import deferring_sigterm, is_sigterm_deferred

# Indefinite matrices delay pivots, which overruns the work space that MUMPS has planned for.
_WORKSPACE_TRIALS = (100, 400, 1600, 6400)
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_ERRORS = {
    **dict.fromkeys((-6, -10), "the matrix is singular"),
    **dict.fromkeys((-13, -19, *_WORKSPACE_TOO_SMALL), "the factors do not fit into the memory"),
}
_MINIMUM_FILL, _SCOTCH, _METIS, _MINIMUM_DEGREE = 2, 3, 5, 6
_SYMBOLIC_ANALYSIS = 58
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


@dataclass(frozen=True)
class FactorSettings:
    """What is known of the matrices.

    Attributes:
        prefix: Of the PETSc options. MUMPS always reads its own.
        dimension: Of the mesh, with time as one more.
        is_elliptic: Whether elliptic operators lie on the diagonal. It then gives the pivots,
            unless iterative refinement shows them to be unstable.
        has_pressure: Whether some of those operators' unknowns have no diagonal. Minimum fill
            takes these first, for up to 25 times the operations of nested dissection.
        is_reused: Whether each matrix serves dozens of solves. One trial then stands in for
            checking each of them, which takes as long as the substitution.
        is_from_options: Whether the options choose the method, which may rely on symmetry.
    """

    prefix: str
    dimension: int = 3
    is_elliptic: bool = False
    has_pressure: bool = False
    is_reused: bool = False
    is_from_options: bool = False

    @property
    def prefers_petsc(self) -> bool:
        """PETSc's own factors, on one rank, take thrice as long to make and a third to apply."""
        return self.is_reused and self.is_elliptic and self.dimension < 3 and not self.has_pressure

    def __str__(self) -> str:
        if self.is_from_options:
            return "the solver of the PETSc options"
        return "factors, by MUMPS" + " or, if there is one rank, PETSc" * self.prefers_petsc


class Factorization:
    """The factors of one matrix after another. All methods are collective."""

    def __init__(self, settings: FactorSettings) -> None:
        self._settings, self._trusts_diagonal = settings, settings.is_elliptic
        self._ksp: PETSc.KSP | None = None

    @property
    def uses_mumps(self) -> bool:
        """Whether there are factors, and they are MUMPS's."""
        if self._ksp is None or self._ksp.pc.getType() not in ("lu", "cholesky"):
            return False
        return self._ksp.pc.getFactorSolverType() == "mumps"

    def factor(self, matrix: Sparse, weights: Array) -> None:
        """Take on a new matrix. Its residuals are summed with these weights.

        The central path repeats one pattern of nonzeros. That needs only one analysis, and so can
        afford the better ordering.
        """
        repeats = self._trusts_diagonal and self.uses_mumps and self._has_pattern_of(matrix)
        self._matrix, self._weights = matrix, weights
        self._x, self._b = matrix.mat.createVecs()
        deserves_metis = repeats and self._deserves_metis()
        if not repeats or deserves_metis or not self._refactored():
            self._analyse_and_factor(metis=deserves_metis)
        self._is_stable = False
        self._is_stable = self._settings.is_reused and self._passes_trial()

    def solve(self, rhs: Array, *, transposed: bool) -> Array:
        """Solve to rounding."""
        if self._trusts_diagonal and not self._is_stable:
            if (solution := self._refined(rhs, transposed)) is not None:
                return solution
            self._trusts_diagonal = False
            self._analyse_and_factor()
        if (solution := self._substituted(rhs, transposed)) is None:
            raise LinearSolveError("the factorization broke down")
        return solution

    def _passes_trial(self) -> bool:
        matrix = self._matrix
        rhs = matrix @ np.random.default_rng(matrix.comm.rank).random(matrix.local_shape[1])
        if (solution := self._substituted(rhs, False)) is None:
            return False
        return largest(matrix.comm, (matrix @ solution - rhs) / matrix.row_norms) <= 10 * _ROUNDING

    def _refined(self, rhs: Array, transposed: bool) -> Array | None:
        """The solution by iterative refinement, or None if stable pivots would be faster."""
        matrix, comm = self._matrix, self._matrix.comm
        times = Sparse.transposed_times if transposed else Sparse.__matmul__
        weights = np.ones(len(rhs)) if transposed else self._weights
        solution, residual, before = np.zeros_like(rhs), rhs, inf
        while (correction := self._substituted(residual, transposed)) is not None:
            solution = solution + correction
            residual = rhs - times(matrix, solution)
            terms = times(matrix.magnitude, np.abs(solution)) + np.abs(rhs)
            error = total(comm, weights @ np.abs(residual))
            if error <= _ROUNDING * total(comm, weights @ terms):
                return solution
            if not error < before / 10:
                break
            before = error
        return None

    def _substituted(self, rhs: Array, transposed: bool) -> Array | None:
        if (ksp := self._ksp) is None:  # The last factorization has failed.
            return None
        self._b.array_w[:] = rhs
        is_other = transposed and ksp.pc.getType() != "cholesky"
        (ksp.solveTranspose if is_other else ksp.solve)(self._b, self._x)
        is_sound = self._is_stable or (ksp.getConvergedReason() >= 0 and self._x.norm() < inf)
        return np.array(self._x.array_r) if is_sound else None

    def _has_pattern_of(self, matrix: Sparse) -> bool:
        if matrix.shape != self._matrix.shape:
            return False
        old, new = self._matrix.rows(), matrix.rows()
        pairs = ((old.indptr, new.indptr), (old.indices, new.indices))
        return not count(matrix.comm, not all(np.array_equal(*pair) for pair in pairs))

    def _deserves_metis(self) -> bool:
        factors = self._mumps()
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
        self._trusts_diagonal &= not self._settings.is_from_options
        if status < 0:
            self._ksp = None
            raise LinearSolveError(_ERRORS.get(status, f"MUMPS failed with error {status}"))

    @deferring_sigterm()
    def _factored(self, workspace: int, metis: bool) -> PETSc.KSP:
        matrix, settings = self._matrix, self._settings
        ksp = PETSc.KSP().create(matrix.mat.comm)
        ksp.setOptionsPrefix(settings.prefix)
        ksp.setOperators(matrix.mat)
        ksp.setType("preonly")
        if settings.prefers_petsc and self._trusts_diagonal and matrix.comm.size == 1:
            ksp.pc.setType("cholesky" if matrix.T is matrix else "lu")
            ksp.pc.setFactorOrdering("nd")
            ksp.pc.setFactorPivot(zeropivot=np.finfo(float).tiny)  # The default depends on units.
            ksp.setUp()
            return ksp
        use_mumps(ksp.pc, settings.dimension, workspace)
        factors = ksp.pc.getFactorMatrix()
        if metis or settings.has_pressure:
            factors.setMumpsIcntl(7, _nested_dissection())
        if settings.is_elliptic:  # The diagonal needs no search.
            factors.setMumpsIcntl(6, 0)
        if self._trusts_diagonal:
            factors.setMumpsCntl(1, _PIVOT_THRESHOLD)
        _limit_memory(factors, matrix)
        if settings.is_from_options:
            ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _mumps(self) -> PETSc.Mat:
        assert self._ksp is not None
        return self._ksp.pc.getFactorMatrix()

    def _status(self) -> int:
        return self._mumps().getMumpsInfog(1) if self.uses_mumps else 0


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
    # MUMPS 5.8 aborts the process on some matrices, unless it analyses them by the quotient graph.
    with suppress(PETSc.Error):  # PETSc 3.19 rejects the setting.
        factor.setMumpsIcntl(_SYMBOLIC_ANALYSIS, 1)


def _limit_memory(factors: PETSc.Mat, matrix: Sparse) -> None:
    """Where the factors might not fit, have MUMPS check that after its analysis, and stop.

    It reserves all that it is allowed, so a matrix that is safe even in 3D gets no limit.
    """
    worst = factor_bytes(matrix.shape[0] / 3, 3, 3)
    if worst > (available := available_memory(matrix.comm, worst)):
        factors.setMumpsIcntl(23, max(int(available / matrix.comm.size / 1e6), 1))


def _nested_dissection() -> int:
    """METIS, unless a SIGTERM could reach its handler, which would hang the process.

    Where the threads cannot be listed, as on macOS, one of them might take the signal.
    """
    if _THREADS.is_dir() and is_sigterm_deferred():
        return _METIS
    return _SCOTCH if PETSc.Sys.hasExternalPackage("ptscotch") else _MINIMUM_DEGREE
