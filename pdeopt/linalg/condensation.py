"""Approximate elimination of a block whose own matrix is like a mass matrix."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask

type Preconditioner = Callable[[BlockVector], BlockVector]


class Condensation:
    """Block Gaussian elimination with a lumped pivot. It is exact if the pivot is diagonal.

    Attributes:
        remainder: The Schur complement A_rr - A_re D⁻¹ A_er, with D the lumped pivot.
    """

    def __init__(self, matrix: BlockMatrix, name: str, free: Mask, *, fast: bool) -> None:
        """Eliminate the free unknowns of block `name`.

        With `iterate`, substitution solves with the true pivot, by a few CG steps.
        """
        self._name = name
        self._free = free
        self._column = BlockMatrix({k: b for k, b in matrix.items() if k[0] != name == k[1]})
        self._row = BlockMatrix({k: b for k, b in matrix.items() if k[0] == name != k[1]})
        pivot = matrix[name, name]
        lumped = np.copysign(pivot.row_norms, pivot.diagonal)
        self._inverse = np.divide(1.0, lumped, out=np.zeros_like(lumped), where=free & (lumped != 0))
        self._cg = _conjugate_gradients(pivot, free) if fast and not isinstance(pivot, Diagonal) else None

        # Lumping the couplings too keeps the complement's stencil from growing.
        solved = {j: (block.lumped if fast else block).scaled(-self._inverse) for (_, j), block in self._row.items()}
        self.remainder = matrix.without(name) + {
            (i, j): (block.lumped if fast else block) @ solved[j] for (i, _), block in self._column.items() for j in solved
        }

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
    ksp = PETSc.KSP().create(pivot.comm)
    ksp.setOperators(pivot.scaled(free, free).mat)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=2e-2, atol=0.0, max_it=50)
    return ksp
