"""Approximate elimination of a block whose own matrix is like a mass matrix."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest, total

type Preconditioner = Callable[[BlockVector], BlockVector]


class Condensation:
    """Block Gaussian elimination with a lumped pivot. It is exact if the pivot is diagonal."""

    def __init__(
        self, matrix: BlockMatrix, name: str, free: Mask, *, iterate: bool, lump: bool
    ) -> None:
        """Eliminate the free unknowns of block `name`.

        With `iterate`, substitution solves with the true pivot, by a few CG steps.
        With `lump`, the couplings are lumped too, which keeps the complement's stencil small.
        """
        self._name = name
        self._free, self._settings = free, (iterate, lump)
        self._blocks = {key: block for key, block in matrix.items() if name in key}
        self._column = BlockMatrix({k: b for k, b in matrix.items() if k[0] != name == k[1]})
        self._row = BlockMatrix({k: b for k, b in matrix.items() if k[0] == name != k[1]})
        pivot = matrix[name, name]
        lumped = np.copysign(pivot.row_norms, pivot.diagonal)
        self._inverse = np.divide(
            1.0, lumped, out=np.zeros_like(lumped), where=free & (lumped != 0)
        )
        self._cg = (
            _conjugate_gradients(pivot, free)
            if iterate and not isinstance(pivot, Diagonal)
            else None
        )

        solved = {
            j: (block.lumped if lump else block).scaled(-self._inverse)
            for (_, j), block in self._row.items()
        }
        self._fill = {
            (i, j): (block.lumped if lump else block) @ solved[j]
            for (i, _), block in self._column.items()
            for j in solved
        }

    def serves(self, matrix: BlockMatrix, free: Mask, *, iterate: bool, lump: bool) -> bool:
        """Whether it would come out the same for these arguments. Collective."""
        blocks = {key: block for key, block in matrix.items() if self._name in key}
        is_same = blocks == self._blocks and self._settings == (iterate, lump)
        return is_same and not count(blocks[self._name, self._name].comm, free != self._free)

    def remainder(self, matrix: BlockMatrix) -> BlockMatrix:
        """The Schur complement A_rr - A_re D⁻¹ A_er, with D the lumped pivot. Collective."""
        return matrix.without(self._name) + self._fill

    def around(self, inner: Preconditioner) -> Preconditioner:
        """A preconditioner for the whole matrix from one for the remainder."""

        def precondition(rhs: BlockVector) -> BlockVector:
            own = rhs[self._name]
            rest = rhs.only(name for name in rhs if name != self._name)
            solution = inner(rest - self._column @ {self._name: self._solve(own)})
            own = own - (self._row @ solution).get(self._name, 0.0)
            return solution.replacing({self._name: self._solve(own)})

        return precondition

    def _solve(self, rhs: Array) -> Array:
        if self._cg is None:
            return self._inverse * rhs
        x, b = self._cg.getOperators()[0].createVecs()
        b.array_w[:] = rhs * self._free
        self._cg.solve(b, x)
        return np.array(x.array_r)


def _conjugate_gradients(pivot: Sparse, free: Mask) -> PETSc.KSP:
    ksp = PETSc.KSP().create(pivot.mat.comm)
    ksp.setType("cg")
    matrix = pivot.scaled(free, free)
    # The rows of a stiffness matrix, as from an H¹ cost, sum to nearly zero.
    sums = total(pivot.comm, np.abs(pivot @ np.ones(len(free))))
    if sums < 0.05 * total(pivot.comm, pivot.row_norms) and count(pivot.comm, free) > 1000:
        matrix += Diagonal(
            pivot.comm, ~free * largest(pivot.comm, pivot.diagonal) + 1e-8 * pivot.diagonal
        )
        ksp.pc.setType("gamg")
    else:
        ksp.pc.setType("jacobi")
    ksp.setOperators(matrix.mat)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=2e-2, atol=0.0, max_it=50)
    return ksp
