"""Flexible GMRES on the reduced system."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.condensation import Preconditioner
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix, release_unused
from pdeopt.parallel import Array

_RESTART = 100
# Beyond this many iterations, plain Gram-Schmidt loses orthogonality on stiff penalties.
_FEW = 30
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
        self._matrix, self._inverse = Shell(), Shell()

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Set up the preconditioner for a new matrix."""
        release_unused(reduced.comm)
        self._reduced, self._precondition = reduced, self._preconditioner(reduced)

    def solve(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """Reduce the residual, with each block measured in its own scale."""
        reduced, precondition = self._reduced, self._precondition
        scales = {name: scale or 1.0 for name, scale in reduced.row_scales.items()}
        weights = {name: free / scales[name] for name, free in reduced.free.items()}
        rhs = rhs.times(weights)

        def multiply(x: Array, product: Array) -> None:
            image = reduced.matrix @ rhs.like(x)
            for name, part in rhs.like(product).items():
                np.multiply(image[name], weights[name], out=part)

        def invert(residual: Array, x: Array) -> None:
            solution = precondition(rhs.like(residual).times(scales))
            for name, part in rhs.like(x).items():
                part[:] = solution[name]

        b = PETSc.Vec().createWithArray(rhs.flat(), comm=reduced.comm)
        x = b.duplicate()
        if self._ksp is None or self._blocks != list(rhs):
            self._ksp, self._blocks = self._gmres(b.getSizes()), list(rhs)
        ksp = self._ksp
        ksp.setTolerances(rtol=reduction)
        self._matrix.action, self._inverse.action = multiply, invert
        ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            words = _REASONS.get(reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES {words.format(ksp.getIterationNumber())}")
        return rhs.like(np.array(x.array_r))

    def _gmres(self, sizes: tuple[int, int]) -> PETSc.KSP:
        comm = self._reduced.comm
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(atol=0.0, max_it=self._limit)
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_always"} if self._limit > _FEW else {}
        with petsc_options(self.prefix, defaults, override=False):
            ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(self._inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self._matrix, comm))
        return ksp
