"""Flexible GMRES on the reduced system."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.capacity import return_free_memory
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.shell import Action, Shell
from pdeopt.linalg.solver import LinearSolveError, Preconditioner, ReducedMatrix
from pdeopt.parallel import Array, count

_RESTART = 100
# GMRES sets some 25 vectors aside, which a good preconditioner leaves unused. So large systems
# get its equivalent GCR with a short memory, for as long as they are easy.
_SHORT_RESTART, _EASY, _LARGE = 3, 5, 3_000_000
# Beyond this many iterations, plain Gram-Schmidt loses orthogonality on stiff penalties.
_FEW = 120
_SMALLEST_REDUCTION = 1e-12
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: "did not converge in {} iterations",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "overflowed after {} iterations",
}


class Iterative:
    """Flexible GMRES with a preconditioner that is made anew for each matrix.

    Args:
        name: Of the method, for the history.
        preconditioner: Builds the preconditioner for a matrix.
        limit: The most iterations of one solve.
        prefix: Of the PETSc options.
        restart: The most directions that memory allows.
    """

    is_direct = False

    def __init__(
        self,
        name: str,
        preconditioner: Callable[[ReducedMatrix], Preconditioner],
        limit: int,
        prefix: str,
        restart: int = _RESTART,
    ) -> None:
        self._restart = min(restart, _RESTART)
        self.name, self.prefix, self.iterations = name, prefix, 0
        self._preconditioner, self._limit = preconditioner, limit
        self._ksp: PETSc.KSP | None = None
        self._blocks: list[str] = []
        self._is_easy = self._is_short = limit <= _FEW
        self._matrix, self._inverse = Shell(), Shell()

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Set up the preconditioner for a new matrix."""
        vars(self).pop("_precondition", None)  # Its memory is needed.
        release_unused(reduced.comm)
        self._reduced, self._precondition = reduced, self._preconditioner(reduced)
        self._scales, self._jacobi = _row_scaling(reduced)
        self._weights = {name: free / self._scales[name] for name, free in reduced.free.items()}
        if sum(map(len, reduced.free.values())) * reduced.comm.size > _LARGE:
            return_free_memory()

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = np.inf) -> BlockVector:
        """Reduce the residual, with each row measured in its own scale."""
        matrix, precondition = self._reduced.matrix, self._precondition
        layout = rhs.only(self._weights)

        def multiply(x: Array, product: Array) -> None:
            image = matrix @ layout.like(x)
            for name, part in layout.like(product).items():
                np.multiply(image.pop(name), self._weights[name], out=part)

        def invert(residual: Array, x: Array) -> None:
            solution = precondition(layout.like(residual).times(self._scales))
            for name, part in layout.like(x).items():
                part[:] = solution[name]

        weighted = rhs.times(self._weights).flat()
        solution = layout.like(self._run(multiply, invert, weighted, reduction, accuracy))
        if not self._jacobi:
            return solution
        stiff_rows = BlockMatrix({k: block for k, block in matrix.items() if k[0] in self._jacobi})
        return solution + (rhs.only(self._jacobi) - stiff_rows @ solution).times(self._jacobi)

    def _run(
        self, multiply: Action, invert: Action, rhs: Array, reduction: float, accuracy: float
    ) -> Array:
        solution, comm = np.zeros_like(rhs), lasting(self._reduced.comm)
        b, x = (PETSc.Vec().createWithArray(values, comm=comm) for values in (rhs, solution))
        is_short = self._is_easy and b.getSize() > _LARGE
        if self._ksp is None or (self._blocks, self._is_short) != (list(self._weights), is_short):
            self._blocks, self._is_short = list(self._weights), is_short
            self._ksp = self._gmres(b.getSizes())
        ksp = self._ksp
        if accuracy < np.inf and (size := b.norm(PETSc.NormType.N1)):
            reduction = min(reduction, max(accuracy / size, _SMALLEST_REDUCTION))
        if reduction >= 1:
            return solution
        ksp.setTolerances(rtol=reduction)
        self._matrix.action, self._inverse.action = multiply, invert
        ksp.solve(b, x)
        del self._matrix.action, self._inverse.action  # They hold this system's arrays.
        self.iterations += ksp.getIterationNumber()
        self._is_easy &= ksp.getIterationNumber() <= _EASY
        if (reason := ksp.getConvergedReason()) < 0:
            words = _REASONS.get(reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES {words.format(ksp.getIterationNumber())}")
        return solution

    def _gmres(self, sizes: tuple[int, int]) -> PETSc.KSP:
        comm = lasting(self._reduced.comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setType("gcr" if self._is_short else "fgmres")
        ksp.setGMRESRestart(self._restart)
        ksp.setTolerances(atol=0.0, max_it=self._limit)
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_always"} if self._limit > _FEW else {}
        defaults |= {"ksp_gcr_restart": str(_SHORT_RESTART)}
        with petsc_options(self.prefix, defaults, override=False):
            ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(self._inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self._matrix, comm))
        return ksp


def _row_scaling(reduced: ReducedMatrix) -> tuple[dict[str, Array | float], dict[str, Array]]:
    """The residual that counts as one in each row, and one over the diagonal of the stiff rows.

    A barrier or a penalty makes some diagonal entries huge. A Jacobi step removes the residual of
    such a row with hardly any effect on the others. So GMRES need only reduce that effect, and the
    Jacobi step follows. Collective.
    """
    sizes = {name: scale or 1.0 for name, scale in reduced.row_scales.items()}
    scales: dict[str, Array | float] = {name: sizes[name] for name in reduced.free}
    jacobi = {}
    for name, free in reduced.free.items():
        own = reduced.matrix.get((name, name))
        if own is None or isinstance(own, MatrixFree):
            continue
        # The matrix is symmetric, so a row tells what its unknown does to the other equations.
        row = {j: block for (i, j), block in reduced.matrix.items() if i == name}
        diagonal = np.abs(own.diagonal)
        others = (b.row_norms * (sizes[name] / sizes[j]) for j, b in row.items() if j != name)
        effect = sum(others, own.row_norms - diagonal)
        is_stiff = free & (effect > 0) & (diagonal > 2 * effect)
        if count(reduced.comm, is_stiff):
            scales[name] = sizes[name] * np.where(is_stiff, diagonal / (2 * effect), 1.0)
            jacobi[name] = np.where(is_stiff, 1 / own.diagonal, 0.0)
    return scales, jacobi
