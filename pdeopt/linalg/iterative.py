"""Flexible GMRES on the reduced system."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.capacity import return_free_memory
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.condensation import Preconditioner
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix
from pdeopt.parallel import Array

_RESTART = 100
# GMRES sets some 25 vectors aside, which a good preconditioner leaves unused. So large systems
# get its equivalent GCR with a short memory, for as long as they are easy.
_SHORT_RESTART, _EASY, _LARGE = 3, 5, 3_000_000
# Beyond this many iterations, plain Gram-Schmidt loses orthogonality on stiff penalties.
_FEW = 100
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: "did not converge in {} iterations",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "overflowed after {} iterations",
}


class Iterative:
    """Flexible GMRES with a preconditioner that is made anew for each matrix.

    Args:
        name: Of the method, for the history.
        preconditioner: Makes one.
        limit: The most iterations of one solve.
        prefix: Of the PETSc options.
    """

    def __init__(
        self,
        name: str,
        preconditioner: Callable[[ReducedMatrix], Preconditioner],
        limit: int,
        prefix: str,
    ) -> None:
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
        if sum(map(len, reduced.free.values())) * reduced.comm.size > _LARGE:
            return_free_memory()

    def solve(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """Reduce the residual, with each block measured in its own scale."""
        reduced, precondition = self._reduced, self._precondition
        scales = {name: scale or 1.0 for name, scale in reduced.row_scales.items()}
        rhs = rhs.times({name: free / scales[name] for name, free in reduced.free.items()})

        def multiply(x: Array, product: Array) -> None:
            image = reduced.matrix @ rhs.like(x)
            for name, part in rhs.like(product).items():
                np.multiply(image.pop(name), reduced.free[name], out=part)
                part /= scales[name]

        def invert(residual: Array, x: Array) -> None:
            solution = precondition(rhs.like(residual).times(scales))
            for name, part in rhs.like(x).items():
                part[:] = solution[name]

        flat = rhs.flat()
        rhs, solution = rhs.like(flat), np.zeros_like(flat)
        b, x = (
            PETSc.Vec().createWithArray(v, comm=lasting(reduced.comm)) for v in (flat, solution)
        )
        is_short = self._is_easy and b.getSize() > _LARGE
        if self._ksp is None or (self._blocks, self._is_short) != (list(rhs), is_short):
            self._blocks, self._is_short = list(rhs), is_short
            self._ksp = self._gmres(b.getSizes())
        ksp = self._ksp
        ksp.setTolerances(rtol=reduction)
        self._matrix.action, self._inverse.action = multiply, invert
        ksp.solve(b, x)
        del self._matrix.action, self._inverse.action  # They hold this system's arrays.
        self.iterations += ksp.getIterationNumber()
        self._is_easy &= ksp.getIterationNumber() <= _EASY
        if (reason := ksp.getConvergedReason()) < 0:
            words = _REASONS.get(reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES {words.format(ksp.getIterationNumber())}")
        return rhs.like(solution)

    def _gmres(self, sizes: tuple[int, int]) -> PETSc.KSP:
        comm = lasting(self._reduced.comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setType("gcr" if self._is_short else "fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(atol=0.0, max_it=self._limit)
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_always"} if self._limit > _FEW else {}
        defaults |= {"ksp_gcr_restart": str(_SHORT_RESTART)}
        with petsc_options(self.prefix, defaults, override=False):
            ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(self._inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self._matrix, comm))
        return ksp
