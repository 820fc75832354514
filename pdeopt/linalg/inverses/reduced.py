"""Newton's system solved in the controls alone, with the state and the adjoint eliminated."""

from collections.abc import Mapping, Sequence
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.conjugate_gradients import ConjugateGradients
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.gmres import Gmres
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.reduced_hessian import COST_REDUCTION, ReducedHessian, without_empty_rows
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, mean, total, totals

# Earlier directions are kept while they take no more room than this many states.
_KEPT_STATES = 8


class ReducedKrylov(Inverse):
    """Conjugate gradients, or GMRES if there are multipliers, preconditioned by the cost.

    It needs only solves with the equation's operator, so it serves any equation. The state adds a
    compact operator to the cost, so the iterations grow only as the cost falls.

    Args:
        adjoints: For each block of the state, that of its adjoint.
        controls: Their blocks.
        equation, cost: For the equation's operator, and for the controls' own Hessian.
        limit: The most iterations of one solve.
        is_like_cost: Whether the cost dominates the reduced Hessian. Its inverse then gives a
            first guess, which saves two solves with the equation.
    """

    name = "reduced"

    def __init__(
        self,
        adjoints: Mapping[str, str],
        controls: Sequence[str],
        equation: Inverse,
        cost: Inverse,
        limit: int,
        prefix: str,
        *,
        is_like_cost: bool = False,
    ) -> None:
        self._adjoints, self._controls, self._limit = adjoints, controls, limit
        self._equation, self._cost, self.parts = equation, cost, [cost, equation]
        self._is_like_cost, self._products = is_like_cost, 0
        self._gmres = Gmres(limit, limit, f"{prefix}reduced_")
        self.label = f"reduced: CG in the controls, or GMRES with multipliers (limit {limit})"

    @property
    def iterations(self) -> int:
        """The iterations in the controls so far."""
        return self._products + self._gmres.iterations

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix."""
        self._system, comm, matrix = system, system.comm, system.matrix
        self._hessian = ReducedHessian(system, self._adjoints, self._equation)
        self._free = system.without([*self._adjoints, *self._adjoints.values()]).free

        costs, lumped = BlockMatrix(), {}
        for name in self._controls:
            cost = matrix.get((name, name)) or Diagonal(comm, np.zeros(len(self._free[name])))
            lumped[name] = self._positive(name, cost.row_norms)
            costs[name, name] = without_empty_rows(cost, lumped[name])
        self._cost.prepare(Submatrix(comm, costs, self._free).only(self._controls))

        self._multipliers = {}
        for name in (name for name in self._free if name not in self._controls):
            # The lumped Schur complement of a multiplier.
            rows = matrix.part([name], lumped).items()
            parts = [block.row_norms * np.abs(block @ (1 / lumped[u])) for (_, u), block in rows]
            parts += [matrix[name, name].row_norms] if (name, name) in matrix else []
            diagonal = self._positive(name, sum(parts, 0.0 * self._free[name]))
            self._multipliers[name] = self._free[name] / diagonal

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """The equation and the adjoint equation are solved almost exactly, whatever is asked."""
        size, own = self._size(rhs.times(self._system.free)), rhs.times(self._free)
        goal = max(min(reduction * size, accuracy), 1e-10 * size)
        has_guess = self._is_like_cost and not self._multipliers
        x = self._hessian.completed(self._precondition(own) if has_guess else 0.0 * own, rhs)
        residual = own - self._own_rows(x)
        if goal >= (size := self._size(residual)):
            return x
        # The right side may lie in the equations. The controls must improve all the same.
        goal = min(goal, size / 10)
        if not self._multipliers:
            return self._conjugate_gradients(x, residual, goal)
        # Multipliers make the matrix indefinite.
        return self._hessian.completed(
            self._minimal_residual(residual, max(goal / size, 1e-7)), rhs
        )

    def _conjugate_gradients(
        self, x: BlockVector, residual: BlockVector, goal: float
    ) -> BlockVector:
        """Carries state and adjoint along, which saves the last two solves with the equation."""
        comm, like = self._system.comm, residual.like
        zero, latest = BlockVector({name: np.zeros(len(x[name])) for name in x}), BlockVector()

        def product(direction: Array) -> Array:
            self._products += 1
            latest.update(self._hessian.completed(like(direction), zero))
            return self._own_rows(latest).flat()

        def precondition(values: Array) -> tuple[Array, Array]:
            return values, self._precondition(like(values)).flat()

        # Controls on the boundary, or steady ones, are far fewer than the states.
        sizes = totals(comm, *([len(x[n]) for n in own] for own in (self._adjoints, self._free)))
        kept = int(_KEPT_STATES * sizes[0] / sizes[1]) if sizes[0] > 2 * sizes[1] else 0
        method = ConjugateGradients(comm, product, precondition, residual.flat(), kept)
        for _ in range(self._limit):
            if self._size(like(method.residual)) <= goal:
                return x
            direction = method.direction()
            if not (direction.slope > 0 and 0 < abs(direction.curvature) < inf):
                raise LinearSolveError("conjugate gradients in the controls broke down")
            length = method.advance(direction)
            for name in x:  # In place: nothing else holds these arrays.
                x[name] += length * latest.pop(name)
        raise LinearSolveError(
            f"conjugate gradients in the controls did not converge in {self._limit} iterations"
        )

    def _minimal_residual(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """GMRES must lower the true residual, in the rows of controls and multipliers alike."""
        scales = np.concatenate([np.full(len(rhs[n]), self._system.row_scale(n)) for n in rhs])

        def multiply(x: Array, product: Array) -> None:
            product[:] = (self._hessian @ rhs.like(x)).flat() / scales

        def invert(residual: Array, x: Array) -> None:
            x[:] = self._precondition(rhs.like(residual * scales)).flat()

        comm = self._system.comm
        return rhs.like(self._gmres.solve(comm, multiply, invert, rhs.flat() / scales, reduction))

    def _precondition(self, residual: BlockVector) -> BlockVector:
        controls = self._cost.solve(residual, COST_REDUCTION)
        return (controls + residual.times(self._multipliers)).only(self._free)

    def _own_rows(self, x: BlockVector) -> BlockVector:
        """The matrix times x, in the free rows of the controls and the multipliers."""
        image = self._system.matrix.part(self._free, x) @ x
        return BlockVector({name: image.get(name, 0.0) * free for name, free in self._free.items()})

    def _size(self, residual: BlockVector) -> float:
        system = self._system
        return total(
            system.comm, [np.abs(r).sum() / system.row_scale(n) for n, r in residual.items()]
        )

    def _positive(self, name: str, diagonal: Array) -> Array:
        typical = mean(self._system.comm, diagonal[self._free[name] & (diagonal > 0)]) or 1.0
        return np.where(diagonal > 0, diagonal, typical)
