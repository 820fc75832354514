"""Flexible GMRES on the reduced system, preconditioned by elimination and multigrid."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.condensation import Condensation, Preconditioner
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix, release_unused
from pdeopt.parallel import Array

_RESTART, _MAX_ITERATIONS = 50, 150
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: "did not converge in {} iterations",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "overflowed after {} iterations",
}


class Iterative:
    """Eliminates the blocks that `multigrid` does not treat, and cycles on the rest.

    Args:
        multigrid: The cycle.
        smoother: PETSc's name of the preconditioner that smooths.
        prefix: Of the PETSc options.
    """

    name = "multigrid"

    def __init__(self, multigrid: Multigrid, smoother: str, prefix: str) -> None:
        self._multigrid = multigrid
        self._smoother = smoother
        self._prefix = prefix
        self.iterations = 0

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Set up the preconditioner for a new matrix."""
        self._reduced = reduced
        release_unused(reduced.comm)
        matrix, eliminations = reduced.matrix, []
        local = [name for name in reduced.free if name not in self._multigrid.columns]
        # A later pivot that is itself a lumped complement must meet lumped substitutions.
        iterate = all((name, name) in matrix for name in local)
        for name in local:
            eliminations.append(Condensation(matrix, name, reduced.free[name], iterate=iterate))
            matrix = eliminations[-1].remainder
        self._multigrid.update(matrix, reduced.free, self._smoother)
        self._precondition: Preconditioner = self._multigrid
        for elimination in reversed(eliminations):
            self._precondition = elimination.around(self._precondition)

    def solve(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """Reduce the residual, with each block measured in its own scale."""
        reduced, precondition = self._reduced, self._precondition
        scales = {name: scale or 1.0 for name, scale in reduced.row_scales.items()}
        weights = {name: free / scales[name] for name, free in reduced.free.items()}
        rhs = rhs.times(weights)

        def multiply(x: Array) -> Array:
            return (reduced.matrix @ rhs.like(x)).times(weights).flat()

        def invert(residual: Array) -> Array:
            unscaled = {name: scales[name] * part for name, part in rhs.like(residual).items()}
            return precondition(BlockVector(unscaled)).only(rhs).flat()

        b = PETSc.Vec().createWithArray(rhs.flat(), comm=reduced.comm)
        x = b.duplicate()
        ksp = self._gmres(b, multiply, invert, reduction)
        ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            words = _REASONS.get(reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES with multigrid {words.format(ksp.getIterationNumber())}")
        return rhs.like(np.array(x.array_r))

    def _gmres(
        self,
        template: PETSc.Vec,
        multiply: Callable[[Array], Array],
        invert: Callable[[Array], Array],
        reduction: float,
    ) -> PETSc.KSP:
        comm, sizes = self._reduced.comm, template.getSizes()
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=reduction, atol=0.0, max_it=_MAX_ITERATIONS)
        ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(_Shell(invert), comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), _Shell(multiply), comm))
        return ksp


class _Shell:
    """A function of arrays as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult
