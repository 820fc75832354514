"""The linear least-squares problems of Kanzow and Petra's method, by LSQR."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.factorization.mumps import FactorSettings
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.lifetime import lasting
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.shell import Shell
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, total

_PRECONDITIONED_LIMIT, _BARE_LIMIT = 100, 5000
_REGULARIZATIONS = (1e-10, 1e-4)


@dataclass(frozen=True)
class Stacked:
    """H = (D_a + D_b J; E_a + E_b J; N) C, with diagonal D, E, N and C. All methods are collective.

    Attributes:
        template: The blocks of the flat arrays.
        by_unknown, by_residual: D_a, E_a, N and D_b, E_b, zero, each of shape (3, unknowns).
        columns: C, which is zero for the unknowns that are fixed.
    """

    comm: MPI.Comm
    jacobian: BlockMatrix
    template: BlockVector
    by_unknown: Array
    by_residual: Array
    columns: Array

    def multiply(self, step: Array) -> Array:
        """H step, with shape (3, unknowns)."""
        step = self.columns * step
        image = (0.0 * self.template + self.jacobian @ self.template.like(step)).flat()
        return self.by_unknown * step + self.by_residual * image

    def multiply_transposed(self, rows: Array) -> Array:
        """Hᵀ rows."""
        weights, image = (
            self.template.like((self.by_residual * rows).sum(axis=0)),
            0.0 * self.template,
        )
        for (row, column), block in self.jacobian.items():
            image += {column: block.transposed_times(weights[row])}
        return self.columns * ((self.by_unknown * rows).sum(axis=0) + image.flat())

    def leading_square(self, regularization: float) -> Submatrix:
        """The first block of H, with N and a little more on its diagonal."""
        like = self.template.like
        left, right = like(self.by_residual[0]), like(self.columns)
        matrix = BlockMatrix(
            {(i, j): b.scaled(left[i], right[j]) for (i, j), b in self.jacobian.items()}
        )
        diagonal = like(
            (self.by_unknown[0] + self.by_unknown[2]) * self.columns
            - regularization * np.sign(self.columns)
        )
        matrix += {(name, name): Diagonal(self.comm, part) for name, part in diagonal.items()}
        return Submatrix(self.comm, matrix, {name: part != 0 for name, part in right.items()})


def least_squares_step(
    matrix: Stacked, rows: Array, is_enough: Callable[[float, float], bool], prefix: str
) -> tuple[Array, int]:
    """Roughly minimize ‖H d + rows‖. Returns d and the number of iterations. Collective.

    The first block of H preconditions from the right, if its entries are known. `is_enough` judges
    ‖r‖ and ‖Hᵀ r‖ for the residual r.
    """
    comm, size = lasting(matrix.comm), len(matrix.columns)
    preconditioner = _preconditioner(matrix, prefix)
    solve, solve_transposed = preconditioner or (np.array, np.array)
    limit = _PRECONDITIONED_LIMIT if preconditioner else min(_BARE_LIMIT, 10 * total(comm, size))
    shell = Shell()
    shell.action = lambda z, out: np.copyto(out, matrix.multiply(solve(z)).ravel())
    shell.transposed = lambda r, out: np.copyto(
        out, solve_transposed(matrix.multiply_transposed(r.reshape(rows.shape)))
    )
    operator = PETSc.Mat().createPython(((rows.size, None), (size, None)), shell, comm)
    operator.setUp()
    z, b = operator.createVecs()
    b.array_w[:] = -rows.ravel()

    history: list[float] = []

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        history.append(norm)
        if iteration == 0:
            return int(PETSc.KSP.ConvergedReason.ITERATING)
        residual = matrix.multiply(solve(ksp.buildSolution().array_r)) + rows
        normal = np.sqrt(total(comm, matrix.multiply_transposed(residual) ** 2))
        # Rounding can keep ‖Hᵀ r‖ large at the minimum, since H is far from order one.
        has_stagnated = preconditioner and iteration > 2 and norm > (1 - 1e-4) * history[-3]
        is_done = has_stagnated or is_enough(norm, normal) or iteration >= limit
        return int(PETSc.KSP.ConvergedReason.CONVERGED_RTOL if is_done else 0)

    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(operator)
    ksp.setType("lsqr")
    ksp.pc.setType("none")
    ksp.setConvergenceTest(test)
    ksp.solve(b, z)
    step, iterations = solve(np.array(z.array_r)), ksp.getIterationNumber()
    # Left to the garbage collector, the callbacks keep the factorization and its communicators.
    ksp.destroy()
    operator.destroy()
    return step, iterations


def _preconditioner(
    matrix: Stacked, prefix: str
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
    if not any(isinstance(block, MatrixFree) for block in matrix.jacobian.values()):
        like, factors = matrix.template.like, Factors(FactorSettings(prefix))
        for regularization in _REGULARIZATIONS:
            try:
                factors.prepare(matrix.leading_square(regularization))
            except LinearSolveError:
                continue
            return (
                lambda z: factors.solve(like(z)).flat(),
                lambda z: factors.solve_transposed(like(z)).flat(),
            )
    return None
