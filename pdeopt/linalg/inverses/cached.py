"""An inverse for an equation's operator, which often stays the same from call to call."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, isfinite

from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.lifetime import release_unused
from pdeopt.parallel import largest


class Cached(Inverse):
    """Puts the set-up off until a solve needs it, and keeps it while the matrix stays.

    Args:
        create: Makes the inverse, and a second one if a transpose needs its own.
    """

    label, can_transpose = "set up once for each matrix", True

    def __init__(self, create: Callable[[], Inverse]) -> None:
        self._create, self.parts = create, [create()]
        self._system: Submatrix | None = None
        self._prepared: set[Inverse] = set()

    def prepare(self, system: Submatrix) -> None:
        """Take on a matrix, which may be the last one again."""
        if not system.matrix:
            raise LinearSolveError("the equation is singular")
        if not system.is_same(self._system):
            self._system, self._prepared = system, set()

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """A right side of zeros needs no set-up."""
        rhs, is_zero = self._checked(rhs)
        return rhs if is_zero else self._inverse().solve(rhs, reduction, accuracy)

    def solve_transposed(self, rhs: BlockVector, reduction: float = ROUGH) -> BlockVector:
        """A symmetric matrix needs no second set-up, and neither do factors."""
        rhs, is_zero = self._checked(rhs)
        if is_zero:
            return rhs
        if self.parts[0].can_transpose:
            return self._inverse().solve_transposed(rhs, reduction)
        assert self._system is not None
        blocks = self._system.matrix
        is_symmetric = all(block.T is blocks.get((j, i)) for (i, j), block in blocks.items())
        return self._inverse(transposed=not is_symmetric).solve(rhs, reduction)

    def _checked(self, rhs: BlockVector) -> tuple[BlockVector, bool]:
        assert self._system is not None
        rhs = rhs.times(self._system.free)
        if not isfinite(size := max(largest(self._system.comm, part) for part in rhs.values())):
            raise LinearSolveError("the equation overflowed")
        return rhs, not size

    def _inverse(self, *, transposed: bool = False) -> Inverse:
        assert self._system is not None
        if transposed and len(self.parts) == 1:
            self.parts = [*self.parts, self._create()]
        inverse, system = self.parts[transposed], self._system
        if inverse not in self._prepared:
            if not all(isfinite(largest(system.comm, b.row_norms)) for b in system.matrix.values()):
                raise LinearSolveError("the equation overflowed")
            release_unused(system.comm)
            inverse.prepare(replace(system, matrix=system.matrix.T) if transposed else system)
            self._prepared.add(inverse)
        return inverse
