"""Solving with the derivative of the state equation, and with its transpose."""

from collections.abc import Callable, Collection, Mapping, Sequence
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse.csgraph

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.solver import LinearSolveError, LinearSolver, ReducedMatrix
from pdeopt.parallel import count, largest


class BlockSolver:
    """Solves with the rows and columns of some blocks. All methods are collective.

    The set-up is put off until a solve needs it, and kept while the matrix stays.

    Args:
        create: Makes a solver for these blocks.
    """

    def __init__(self, names: Sequence[str], create: Callable[[], LinearSolver]) -> None:
        self.names, self._create = names, create
        self._matrix = BlockMatrix()
        self._free: Masks = {}
        self._solvers: dict[bool, LinearSolver] = {}
        self._prepared: set[bool] = set()

    @property
    def name(self) -> str:
        """The method in use."""
        return self._solver(False).name

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""
        return sum(solver.iterations for solver in self._solvers.values())

    def prepare(self, matrix: BlockMatrix, free: Masks) -> None:
        """Take on these blocks' part of a matrix."""
        matrix, free = matrix.only(self.names), {name: free[name] for name in self.names}
        if not matrix:
            raise LinearSolveError("the equation is singular")
        self._comm = comm = next(iter(matrix.values())).comm
        if matrix != self._matrix or any(count(comm, free[n] != self._free[n]) for n in free):
            self._matrix, self._free = matrix, free
            self._prepared.clear()

    def solve(self, rhs: BlockVector, reduction: float, *, transposed: bool = False) -> BlockVector:
        """Reduce the residual by this factor. The answer is zero where unknowns are not free."""
        rhs, matrix = rhs.times(self._free), self._matrix
        if not np.isfinite(size := largest(self._comm, rhs.flat())):
            raise LinearSolveError("the equation overflowed")
        if not size:
            return rhs
        if transposed and isinstance(self._solver(False), Direct):
            factors = self._set_up(False)
            assert isinstance(factors, Direct)
            return factors.solve_transposed(rhs)
        is_other = transposed and any(b.T is not matrix.get((j, i)) for (i, j), b in matrix.items())
        return self._set_up(is_other).solve(rhs, reduction)

    def _solver(self, transposed: bool) -> LinearSolver:
        if transposed not in self._solvers:
            self._solvers[transposed] = self._create()
        return self._solvers[transposed]

    def _set_up(self, transposed: bool) -> LinearSolver:
        solver, matrix = self._solver(transposed), self._matrix
        if transposed not in self._prepared:
            if not all(np.isfinite(largest(self._comm, b.row_norms)) for b in matrix.values()):
                raise LinearSolveError("the equation overflowed")
            if transposed:
                matrix = BlockMatrix({(j, i): block.T for (i, j), block in matrix.items()})
            scales = dict.fromkeys(self.names, 1.0)
            solver.prepare(ReducedMatrix(self._comm, matrix, self._free, scales))
            self._prepared.add(transposed)
        return solver


class EquationSolver:
    """Block substitution over groups of states. Rows are named after their states.

    All methods are collective.

    Args:
        groups: In an order in which no equation contains a later group's state.
    """

    def __init__(self, groups: Sequence[BlockSolver]) -> None:
        self.groups = groups

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""
        return sum(group.iterations for group in self.groups)

    def prepare(self, operator: BlockMatrix, free: Masks) -> None:
        """Take on a new matrix."""
        self._operator = operator
        for group in self.groups:
            group.prepare(operator, free)

    def solve(self, rhs: BlockVector, reduction: float, *, transposed: bool = False) -> BlockVector:
        """Solve each group's equations to this reduction of their residual."""
        solution = BlockVector()
        for group in reversed(self.groups) if transposed else self.groups:
            own = rhs.only(group.names)
            for (row, column), block in self._operator.items():
                if transposed and column in own and row in solution:
                    own[column] = own[column] - block.transposed_times(solution[row])
                elif not transposed and row in own and column in solution:
                    own[row] = own[row] - block @ solution[column]
            solution |= group.solve(own, reduction, transposed=transposed)
        return solution


def coupled_groups(contained: Mapping[str, Collection[str]]) -> list[tuple[str, ...]]:
    """The states that must be solved for together, given those that each one's equation has."""
    names = list(contained)
    graph = np.array([[other in contained[name] for other in names] for name in names])
    labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
    order: TopologicalSorter[int] = TopologicalSorter()
    for label, row in zip(labels, graph, strict=True):
        order.add(label, *(other for other in labels[row] if other != label))
    return [
        tuple(n for n, own in zip(names, labels, strict=True) if own == label)
        for label in order.static_order()
    ]
