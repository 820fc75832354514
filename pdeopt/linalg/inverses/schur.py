"""Approximate elimination of a block whose own matrix is like a mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.dense_rows import DenseRows
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count


@dataclass(frozen=True)
class Lumping:
    """Lets D = B R⁻¹ Bᵀ, which a control leaves in the state's equation, become a diagonal.

    That is cheaper and keeps the stencil small. It changes the control's effect on rough functions
    only, so it is undone where that effect is strong.

    Attributes:
        components: Of the state.
        compliance: Gives the state's response to a local unit load. None lumps everywhere.
    """

    state: str
    adjoint: str
    components: int
    compliance: Callable[[Submatrix], Array] | None

    def suits(self, transposed_load: Sparse) -> bool:
        """Whether each row of Bᵀ is like a mean over one component, as in a mass matrix."""
        columns = transposed_load.local_shape[1] // self.components
        constants = np.tile(np.eye(self.components), columns)
        sums = np.max([np.abs(transposed_load @ constant) for constant in constants], axis=0)
        return not count(transposed_load.comm, sums < 0.6 * transposed_load.row_norms)

    def product(self, system: Submatrix, left: Sparse, inverse: Array, right: Sparse) -> Sparse:
        """left × diag(inverse) × right, lumped where state and adjoint are coupled weakly."""
        ones, tracking = (
            np.ones(right.local_shape[1]),
            system.matrix.get((self.adjoint, self.state)),
        )
        sums = left @ (inverse * (right @ ones))
        if isinstance(left, Diagonal) or tracking is None or self.compliance is None:
            return Diagonal(left.comm, sums)
        is_strong = np.abs(sums) * tracking.row_norms * self.compliance(system) ** 2 > 1
        if not count(left.comm, is_strong):
            return Diagonal(left.comm, sums)
        # A strong node needs its whole row. Where the controls around it are held, that row's few
        # entries nearly depend on its neighbours', and lumping any of them hides this.
        part = left.only_rows(left @ (right @ (1.0 * is_strong)) != 0)
        product = part @ part.T.scaled(inverse)
        return product + Diagonal(left.comm, sums - product @ ones)


class SchurComplement(Inverse):
    """Block Gaussian elimination with a diagonal in place of the pivot: A_rr - A_re P⁻¹ A_er.

    Args:
        block: The one to eliminate. A matrix without it goes to `inner` as it is.
        inner: For the Schur complement.
        pivot: Solves with the true pivot in the substitutions, if given.
        is_lumped: Whether P holds the pivot's row norms, or else its diagonal.
    """

    def __init__(
        self,
        block: str,
        inner: Inverse,
        pivot: Inverse | None = None,
        lumping: Lumping | None = None,
        *,
        is_lumped: bool = True,
    ) -> None:
        self._name, self._inner, self._pivot = block, inner, pivot
        self._lumping, self._is_lumped = lumping, is_lumped
        self.label = f"{block} eliminated"
        self.parts = [inner] if pivot is None else [pivot, inner]
        self._own: Submatrix | None = None
        self._column, self._row, self._fill = BlockMatrix(), BlockMatrix(), BlockMatrix()
        self._inverse: Array = np.zeros(0)
        self._may_lump = self._is_pivot_prepared = False

    def prepare(self, system: Submatrix) -> None:
        """What depends only on the block's own row and column is kept while they stay."""
        name, rest = self._name, system.without([self._name])
        self._is_present = name in system.free and bool(count(system.comm, system.free[name]))
        if not self._is_present:
            self._inner.prepare(rest)
            return
        if (name, name) not in system.matrix:
            raise LinearSolveError(f"the matrix has no pivot for {name}")
        blocks = BlockMatrix({key: block for key, block in system.matrix.items() if name in key})
        if not (own := Submatrix(system.comm, blocks, {name: system.free[name]})).is_same(
            self._own
        ):
            self._take_on(own)
        # A later pivot that is itself a lumped complement must meet lumped substitutions.
        others = (free for other, free in rest.free.items() if (other, other) not in rest.matrix)
        is_last = not any(count(system.comm, free) for free in others)
        self._uses_pivot = is_last and not isinstance(blocks[name, name], Diagonal)
        if self._pivot and self._uses_pivot and not self._is_pivot_prepared:
            self._pivot.prepare(own.only([name]))
            self._is_pivot_prepared = True

        fill, lumping = BlockMatrix(), self._lumping if is_last and self._may_lump else None
        for (i, _), left in self._column.items():
            for (_, j), right in self._row.items():
                if lumping and (i, j) == (lumping.state, lumping.adjoint):
                    fill[i, j] = lumping.product(rest, left, -self._inverse, right)
                    continue
                if (i, j) not in self._fill:
                    self._fill[i, j] = _product(left, -self._inverse, right)
                fill[i, j] = self._fill[i, j]
        self._inner.prepare(replace(rest, matrix=rest.matrix + fill))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Substitute forwards, solve with the complement, and substitute backwards."""
        name = self._name
        rest = rhs.only(other for other in rhs if other != name)
        if not self._is_present:
            return self._inner.solve(rest) + 0.0 * rhs.only(rhs.keys() & {name})
        own = rhs.only([name])
        solution = self._inner.solve(rest - self._column @ self._solve_pivot(own))
        return solution + self._solve_pivot(own - self._row @ solution)

    def _take_on(self, own: Submatrix) -> None:
        name, lumping = self._name, self._lumping
        self._own, self._fill, self._is_pivot_prepared = own, BlockMatrix(), False
        self._column = BlockMatrix({k: b for k, b in own.matrix.items() if k[0] != name})
        self._row = BlockMatrix({k: b for k, b in own.matrix.items() if k[1] != name})
        self._inverse = diagonal_inverse(own.matrix[name, name], own.free[name], self._is_lumped)
        load = lumping and self._row.get((name, lumping.adjoint))
        self._may_lump = bool(lumping and load and lumping.suits(load))

    def _solve_pivot(self, rhs: BlockVector) -> BlockVector:
        if self._pivot and self._uses_pivot:
            return self._pivot.solve(rhs)
        return rhs.times({self._name: self._inverse})


def diagonal_inverse(matrix: Sparse, free: Mask, is_lumped: bool = True) -> Array:
    """One over the signed row norms or over the diagonal, and zero where nothing is free."""
    entries = np.copysign(matrix.row_norms, matrix.diagonal) if is_lumped else matrix.diagonal
    return np.divide(1.0, entries, out=np.zeros(len(entries)), where=free & (entries != 0))


def _product(left: Sparse, diagonal: Array, right: Sparse) -> Sparse:
    """Dense rows multiply by the other factor's transpose, which is known if that is not scaled."""
    if isinstance(left, DenseRows):
        return left.scaled(right=diagonal) @ right
    return left @ right.scaled(diagonal)
