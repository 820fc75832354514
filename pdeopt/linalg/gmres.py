"""PETSc's flexible GMRES, on operators that are Python functions."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.shell import Action, Shell
from pdeopt.parallel import Array

LARGE = 3_000_000
"""The unknowns from which memory matters."""
# GMRES sets some 25 vectors aside, which a good preconditioner leaves unused. So large systems
# get its equivalent GCR with a short memory, for as long as they take so few iterations.
_EASY = 5
# Beyond this many iterations, plain Gram-Schmidt loses orthogonality on stiff penalties.
_FEW = 120
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: "did not converge in {} iterations",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "overflowed after {} iterations",
}


class Gmres:
    """Keeps its vectors from one solve to the next.

    Args:
        limit: The most iterations of one solve.
        restart: The most directions that memory allows.
        prefix: Of the PETSc options.

    Attributes:
        iterations: Of all solves so far.
    """

    def __init__(self, limit: int, restart: int, prefix: str) -> None:
        self._limit, self._restart, self._prefix = limit, restart, prefix
        self.iterations, self._is_easy = 0, limit <= _FEW
        self._matrix, self._inverse = Shell(), Shell()
        self._made_for: tuple[int, bool] | None = None

    def solve(
        self, comm: MPI.Comm, multiply: Action, invert: Action, rhs: Array, reduction: float
    ) -> Array:
        """Reduce the residual's Euclidean norm by this factor. Collective."""
        solution, comm = np.zeros_like(rhs), lasting(comm)
        b, x = (PETSc.Vec().createWithArray(values, comm=comm) for values in (rhs, solution))
        is_short = self._is_easy and b.getSize() > LARGE
        if self._made_for != (b.getSize(), is_short):
            self._made_for = (b.getSize(), is_short)
            self._ksp = self._create(comm, b.getSizes(), is_short=is_short)
        self._ksp.setTolerances(rtol=reduction)
        self._matrix.action, self._inverse.action = multiply, invert
        self._ksp.solve(b, x)
        del self._matrix.action, self._inverse.action  # They hold this system's arrays.
        self.iterations += (taken := self._ksp.getIterationNumber())
        self._is_easy &= taken <= _EASY
        failure, self._inverse.failure = self._inverse.failure or self._matrix.failure, None
        self._matrix.failure = None
        if failure or (reason := self._ksp.getConvergedReason()) < 0:
            words = _REASONS.get(None if failure else reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES {words.format(taken)}").after(failure)
        return solution

    def _create(self, comm: MPI.Comm, sizes: tuple[int, int], *, is_short: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setType("gcr" if is_short else "fgmres")
        ksp.setGMRESRestart(self._restart)
        ksp.setTolerances(atol=0.0, max_it=self._limit)
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_always"} if self._limit > _FEW else {}
        with petsc_options(self._prefix, defaults | {"ksp_gcr_restart": "3"}, override=False):
            ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(self._inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self._matrix, comm))
        return ksp
