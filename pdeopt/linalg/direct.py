"""Sparse factorization of the reduced matrix, by MUMPS."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix
from pdeopt.linalg.sparse import Diagonal, petsc_indices
from pdeopt.parallel import Array, count

# Indefinite matrices delay pivots, which overruns the work space that MUMPS has planned for.
_WORKSPACE_TRIALS = (100, 400, 1600, 6400)
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_MINIMUM_FILL, _METIS, _LARGE = 2, 5, 10_000


class Direct:
    """Factors the submatrix of the free unknowns.

    Args:
        fields: As for `Multigrid`. The equations are ordered so that each elliptic operator lies
            on the diagonal, where it gives good pivots. The symmetric order would need pivots of
            2 × 2, for which MUMPS may take twenty times as long, and lose digits.
        prefix: Of the PETSc options. MUMPS always reads its own.
        configurable: Whether the options may choose another method altogether.
        dimension: Of the mesh, if there is one.
    """

    name, is_direct = "direct", True
    iterations = 0

    def __init__(
        self,
        fields: Sequence[tuple[str, str]] = (),
        *,
        prefix: str,
        configurable: bool,
        dimension: int = 3,
    ) -> None:
        self.prefix, self._configurable, self._dimension = prefix, configurable, dimension
        # A method of the user's choice may rely on symmetry.
        is_chosen = configurable and any(
            map(PETSc.Options(prefix).hasName, ("ksp_type", "pc_type"))
        )
        self._equation_of = {} if is_chosen else {column: row for row, column in fields}
        self._ksp: PETSc.KSP | None = None

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Factor a new matrix."""
        self._columns = list(reduced.free)
        self._rows = [self._equation_of.get(name, name) for name in self._columns]
        self._free = np.concatenate(list(reduced.free.values()))
        self._ksp = None
        release_unused(reduced.comm)
        if not count(reduced.comm, self._free):
            return
        matrix = self._submatrix(reduced)
        for percent in _WORKSPACE_TRIALS:
            self._ksp = self._factor(matrix, percent)
            status = self._mumps_status()
            if status not in _WORKSPACE_TOO_SMALL:
                break
        if status in _SINGULAR:
            raise LinearSolveError("the Newton matrix is singular")
        if status < 0:
            raise LinearSolveError(f"MUMPS failed with error {status}; it may be out of memory")

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = np.inf) -> BlockVector:
        """Solve to rounding, whatever is asked."""
        solution = self._solved(rhs.only(self._rows).flat(), PETSc.KSP.solve)
        return rhs.only(self._columns).like(solution)

    def solve_transposed(self, rhs: BlockVector) -> BlockVector:
        """Solve with the matrix's transpose."""
        solution = self._solved(rhs.only(self._columns).flat(), PETSc.KSP.solveTranspose)
        return rhs.only(self._rows).like(solution).only(self._columns)

    def _solved(self, rhs: Array, method: Callable[..., None]) -> Array:
        solution = np.zeros(len(self._free))
        if self._ksp is not None:
            x, b = self._ksp.getOperators()[0].createVecs()
            b.array_w[:] = rhs[self._free]
            method(self._ksp, b, x)
            if self._ksp.getConvergedReason() < 0 or not np.isfinite(x.norm()):
                raise LinearSolveError("the factorization of the Newton matrix broke down")
            solution[self._free] = x.array_r
        return solution

    def _submatrix(self, reduced: ReducedMatrix) -> PETSc.Mat:
        comm, blocks = lasting(reduced.comm), reduced.matrix
        for key in zip(self._rows, self._columns, strict=True):
            # A nest needs a block in each row. And for a symmetric factorization in parallel,
            # PETSc loses the upper triangle of a row that stores no diagonal.
            free = reduced.free[key[1]]
            gaps = blocks[key].diagonal == 0 if key in blocks else np.ones_like(free)
            if key not in blocks or count(comm, gaps & free):
                blocks += {key: Diagonal(comm, np.finfo(float).tiny * gaps)}
        grid = [
            [blocks[i, j].mat if (i, j) in blocks else None for j in self._columns]
            for i in self._rows
        ]
        whole = PETSc.Mat().createNest(grid, comm=comm).convert("aij", PETSc.Mat())
        rows = petsc_indices(whole.getOwnershipRange()[0] + np.flatnonzero(self._free))
        inactive = PETSc.IS().createGeneral(rows, comm=comm)
        return whole.createSubMatrix(inactive, inactive)

    def _factor(self, matrix: PETSc.Mat, workspace: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        use_mumps(ksp.pc, self._dimension, workspace)
        if self._equation_of:  # The diagonal needs no search.
            ksp.pc.getFactorMatrix().setMumpsIcntl(6, 0)
        if self._configurable:
            ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _mumps_status(self) -> int:
        assert self._ksp is not None
        return self._ksp.pc.getFactorMatrix().getMumpsInfog(1) if _uses_mumps(self._ksp) else 0


def use_mumps(pc: PETSc.PC, dimension: int, workspace: int = _WORKSPACE_TRIALS[0]) -> None:
    """Have a preconditioner that knows its matrix factor it, with `workspace` percent to spare."""
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(14, workspace)
    # METIS saves more time than it takes only on large meshes in 3D.
    is_large = dimension > 2 and pc.getOperators()[0].getSize()[0] > _LARGE
    factor.setMumpsIcntl(7, _METIS if is_large else _MINIMUM_FILL)
    # Analyse by the quotient graph. The default of MUMPS 5.8 aborts the process on some matrices.
    factor.setMumpsIcntl(58, 1)


def _uses_mumps(ksp: PETSc.KSP) -> bool:
    return ksp.pc.getType() in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps"
