"""Newton's system solved in the controls alone, with the state and the adjoint eliminated."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.equation import EquationSolver
from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.reduced_space import CostPreconditioner, ReducedHessian
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.solver import LinearSolveError, ReducedMatrix
from pdeopt.parallel import Array, mean, total

_LEAST_REDUCTION = 1e-7


class ReducedKrylov:
    """Conjugate gradients, or GMRES if there are multipliers, preconditioned by the cost.

    It needs only solves with the equation's operator, so it serves any number of states. Its
    iterations grow as the cost falls.

    Args:
        adjoints: For each block of the state, that of its adjoint.
        controls: Their blocks.
        limit: The most iterations of one solve.
    """

    name, is_direct = "reduced", False

    def __init__(
        self,
        adjoints: Mapping[str, str],
        controls: list[str],
        equation: EquationSolver,
        cost: CostPreconditioner,
        limit: int,
        prefix: str,
    ) -> None:
        self._adjoints, self._controls, self._limit = adjoints, controls, limit
        self._equation, self._cost = equation, cost
        self.prefix, self.iterations = prefix, 0

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Take on a new matrix."""
        self._reduced, matrix = reduced, reduced.matrix
        self._hessian = ReducedHessian(matrix, reduced.free, self._adjoints, self._equation)
        eliminated = (*self._adjoints, *self._adjoints.values())
        self._free = {name: free for name, free in reduced.free.items() if name not in eliminated}
        costs = {name: matrix[name, name] for name in self._controls if (name, name) in matrix}
        diagonals = {name: self._positive(name, costs[name].row_norms) for name in costs}
        for name in (name for name in self._free if name not in costs):
            # The lumped Schur complement of a multiplier.
            rows = [(matrix[name, u], diagonals[u]) for u in costs if (name, u) in matrix]
            parts = [block.row_norms * np.abs(block @ (1 / own)) for block, own in rows]
            parts += [matrix[name, name].row_norms] if (name, name) in matrix else []
            diagonals[name] = self._positive(name, sum(parts, 0.0 * self._free[name]))
        self._cost.prepare(costs, diagonals)
        self._precondition = self._cost.on(self._free)

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = np.inf) -> BlockVector:
        """The equation and the adjoint equation are solved almost exactly, whatever is asked."""
        hessian, reduced = self._hessian, self._reduced
        unmoved = BlockVector({name: 0.0 * free for name, free in self._free.items()})
        first = hessian.completed(unmoved, rhs)
        remainder = (rhs - reduced.matrix @ first).times(self._free)
        sizes = [
            sum(total(reduced.comm, np.abs(v[n])) / (reduced.row_scales[n] or 1.0) for n in v)
            for v in (rhs.times(reduced.free), remainder)
        ]
        if (goal := min(reduction * sizes[0], accuracy)) >= sizes[1]:
            return first
        reduction = float(np.clip(goal / sizes[1], _LEAST_REDUCTION, 0.1))
        return hessian.completed(self._iterate(remainder, reduction), rhs)

    def _iterate(self, rhs: BlockVector, reduction: float) -> BlockVector:
        comm, solution = lasting(self._reduced.comm), 0 * rhs.flat()
        is_definite, scales = len(self._free) == len(self._controls), self._reduced.row_scales
        # GMRES must lower the true residual, with the controls' rows and the multipliers' alike.
        rows = BlockVector({n: np.full(len(part), scales[n] or 1.0) for n, part in rhs.items()})
        sizes = 1.0 if is_definite else rows.flat()
        b, x = (PETSc.Vec().createWithArray(v, comm=comm) for v in (rhs.flat() / sizes, solution))
        matrix, inverse = Shell(), Shell()
        matrix.action = lambda v, y: np.copyto(y, (self._hessian @ rhs.like(v)).flat() / sizes)
        inverse.action = lambda r, z: np.copyto(z, self._precondition(rhs.like(r * sizes)).flat())
        ksp = PETSc.KSP().create(comm)
        ksp.setType("cg" if is_definite else "fgmres")
        ksp.setGMRESRestart(self._limit)
        # Beside a barrier's huge entries, one pass of Gram-Schmidt loses orthogonality.
        ksp.setOptionsPrefix(prefix := f"{self.prefix}reduced_")
        with petsc_options(
            prefix, {"ksp_gmres_cgs_refinement_type": "refine_always"}, override=False
        ):
            ksp.setFromOptions()
        ksp.setTolerances(rtol=reduction, atol=0.0, max_it=self._limit)
        ksp.setPC(PETSc.PC().createPython(inverse, comm))
        ksp.setOperators(PETSc.Mat().createPython((b.getSizes(),) * 2, matrix, comm))
        ksp.solve(b, x)
        del matrix.action, inverse.action  # They hold this system's arrays.
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise LinearSolveError("the iteration in the controls did not converge")
        return rhs.like(solution)

    def _positive(self, name: str, diagonal: Array) -> Array:
        comm, is_known = self._reduced.comm, self._free[name] & (diagonal > 0)
        typical = mean(comm, diagonal[is_known]) or 1.0
        return np.where(diagonal > 0, diagonal, typical)
