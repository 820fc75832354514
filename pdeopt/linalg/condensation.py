"""Approximate elimination of a block whose own matrix is like a mass matrix."""

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.chebyshev import mass_solve
from pdeopt.linalg.solver import LinearSolveError, Preconditioner
from pdeopt.linalg.space_time.matrix import Unassembled
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest


class Condensation:
    """Block Gaussian elimination with a lumped pivot. It is exact if the pivot is diagonal.

    All methods are collective.
    """

    def __init__(self, matrix: BlockMatrix, name: str, free: Mask, *, iterate: bool) -> None:
        """Eliminate the free unknowns of block `name`.

        With `iterate`, substitution solves with the true pivot, by a few iterations.
        """
        if (name, name) not in matrix:
            raise LinearSolveError("the Newton matrix is singular")
        self._name, self._free, self._iterate = name, free, iterate
        self._blocks = {key: block for key, block in matrix.items() if name in key}
        self._column = {i: block for (i, j), block in matrix.items() if i != name == j}
        self._row = {j: block for (i, j), block in matrix.items() if i == name != j}
        pivot = matrix[name, name]
        lumped = np.copysign(pivot.row_norms, pivot.diagonal)
        self._inverse = np.divide(1.0, lumped, out=0 * lumped, where=free & (lumped != 0))
        is_inexact = iterate and not isinstance(pivot, Diagonal)
        self._unassembled = pivot if iterate and isinstance(pivot, Unassembled) else None
        self._ksp = _pivot_solver(pivot, free) if is_inexact and not self._unassembled else None
        self._fill: dict[tuple[str, str], Sparse] = {}

    def serves(self, matrix: BlockMatrix, free: Mask, *, iterate: bool) -> bool:
        """Whether it would come out the same for these arguments."""
        blocks = {key: block for key, block in matrix.items() if self._name in key}
        is_same = blocks == self._blocks and iterate == self._iterate
        return is_same and not count(blocks[self._name, self._name].comm, free != self._free)

    def remainder(self, matrix: BlockMatrix, exact_at: dict[str, Mask]) -> BlockMatrix:
        """The Schur complement A_rr - A_re P⁻¹ A_er, with P the lumped pivot.

        A diagonal block that `exact_at` names has these products only between the marked
        unknowns. The other products are lumped, which is cheaper and keeps the stencil small.
        """
        fill = BlockMatrix()
        for i, left in self._column.items():
            for j, right in self._row.items():
                if i == j and i in exact_at:
                    fill[i, j] = self._partly_lumped(left, right, exact_at[i])
                    continue
                if (i, j) not in self._fill:
                    self._fill[i, j] = left @ right.scaled(-self._inverse)
                fill[i, j] = self._fill[i, j]
        return matrix.only({name for key in matrix for name in key} - {self._name}) + fill

    def around(self, inner: Preconditioner) -> Preconditioner:
        """A preconditioner for the whole matrix from one for the remainder."""

        def precondition(rhs: BlockVector) -> BlockVector:
            own = rhs[self._name]
            rest, first = rhs.only(name for name in rhs if name != self._name), self._solve(own)
            solution = inner(rest - BlockVector({i: b @ first for i, b in self._column.items()}))
            for j, block in self._row.items():
                own = own - block @ solution[j]
            return solution.replacing({self._name: self._solve(own)})

        return precondition

    def _partly_lumped(self, left: Sparse, right: Sparse, exact: Mask) -> Sparse:
        sums = left @ (-self._inverse * (right @ np.ones(len(exact))))
        if isinstance(left, Diagonal) or not count(left.comm, exact):
            return Diagonal(left.comm, sums)
        part = left.only_rows(exact)
        product = part @ part.T.scaled(-self._inverse)
        return product + Diagonal(left.comm, sums - product @ np.ones(len(exact)))

    def _solve(self, rhs: Array) -> Array:
        if self._unassembled:
            return mass_solve(self._unassembled, self._inverse, rhs, steps=3)
        if self._ksp is None:
            return self._inverse * rhs
        x, b = self._ksp.getOperators()[0].createVecs()
        np.multiply(rhs, self._free, out=b.array_w)
        self._ksp.solve(b, x)
        return x.array_r * self._free


def _pivot_solver(pivot: Sparse, free: Mask) -> PETSc.KSP:
    """Solves to about one per cent."""
    comm, ksp = pivot.comm, PETSc.KSP().create(pivot.mat.comm)
    norms, diagonal, sums = pivot.row_norms, pivot.diagonal, pivot @ np.ones(len(free))
    is_unknown = free & (norms != 0)
    filler = ~is_unknown * largest(comm, diagonal)
    if not count(comm, is_unknown & ((sums < 0.99 * norms) | (diagonal < norms / 4))):
        # It is like a first-order mass matrix, for which two Gauss-Seidel sweeps will do.
        ksp.setOperators((pivot.only_rows(is_unknown) + Diagonal(comm, filler)).mat)
        ksp.setType("richardson")
        ksp.pc.setType("sor")
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setTolerances(max_it=2)
        return ksp
    ksp.setOperators((pivot.scaled(free, free) + Diagonal(comm, filler + 1e-8 * diagonal)).mat)
    ksp.setType("cg")
    # An H¹ cost gives a stiffness matrix.
    ksp.pc.setType("gamg" if pivot.is_like_stiffness() and count(comm, free) > 1000 else "jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=2e-2, atol=0.0, max_it=50)
    return ksp
