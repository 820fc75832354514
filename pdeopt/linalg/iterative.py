"""Flexible GMRES on the reduced system, preconditioned by elimination and multigrid."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.bordering import bordered
from pdeopt.linalg.condensation import Condensation, Preconditioner
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix, release_unused
from pdeopt.parallel import Array

# The quick preconditioner gives up early, because a thorough one can take over.
_QUICK_LIMIT, _THOROUGH_LIMIT, _RESTART = 30, 200, 100
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: "did not converge in {} iterations",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "overflowed after {} iterations",
}


class Iterative:
    """Eliminates the blocks that `multigrid` does not treat, and cycles on the rest.

    Args:
        multigrid: The cycle.
        dense: The blocks of few unknowns that couple to many.
        prefix: Of the PETSc options.
        thorough: Whether to spend much more on each iteration, for a system that resists.
    """

    name = "multigrid"

    def __init__(
        self, multigrid: Multigrid, dense: Sequence[str], prefix: str, *, thorough: bool
    ) -> None:
        self._multigrid = multigrid
        self._dense = dense
        self._thorough = thorough
        self._prefix = prefix
        self._ksp: PETSc.KSP | None = None
        self._blocks: list[str] = []
        self._matrix, self._inverse = _Shell(), _Shell()
        self.iterations = 0

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Set up the preconditioner for a new matrix."""
        self._reduced = reduced
        release_unused(reduced.comm)
        matrix, eliminations = reduced.matrix, []
        kept = [*self._multigrid.columns, *self._dense]
        local = [name for name in reduced.free if name not in kept]
        # A later pivot that is itself a lumped complement must meet lumped substitutions.
        iterate = all((name, name) in matrix for name in local)
        lump = iterate and not self._thorough
        for name in local:
            free = reduced.free[name]
            eliminations.append(Condensation(matrix, name, free, iterate=iterate, lump=lump))
            matrix = eliminations[-1].remainder
        self._multigrid.update(matrix, reduced.free, patches=self._thorough)
        self._precondition: Preconditioner = self._multigrid
        if self._dense:
            remaining = {name: reduced.free[name] for name in kept}
            self._precondition = bordered(matrix, remaining, self._dense, self._multigrid)
        for elimination in reversed(eliminations):
            self._precondition = elimination.around(self._precondition)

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
        self._matrix.function, self._inverse.function = multiply, invert
        ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            words = _REASONS.get(reason, "broke down after {} iterations")
            raise LinearSolveError(f"GMRES with multigrid {words.format(ksp.getIterationNumber())}")
        return rhs.like(np.array(x.array_r))

    def _gmres(self, sizes: tuple[int, int]) -> PETSc.KSP:
        comm = self._reduced.comm
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(atol=0.0, max_it=_THOROUGH_LIMIT if self._thorough else _QUICK_LIMIT)
        # Stiff penalties make plain Gram-Schmidt lose orthogonality.
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_always"} if self._thorough else {}
        with petsc_options(self._prefix, defaults, override=False):
            ksp.setFromOptions()
        # Set last, because the options of the preconditioner are meant for the multigrid cycle.
        ksp.setPC(PETSc.PC().createPython(self._inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((sizes, sizes), self._matrix, comm))
        return ksp


class _Shell:
    """A function from one array into another, as a PETSc matrix or preconditioner."""

    function: Callable[[Array, Array], None]

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.function(x.array_r, y.array_w)

    apply = mult
