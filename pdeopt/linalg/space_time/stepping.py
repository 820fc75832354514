"""Solving with a matrix that is triangular in time: one step after the other."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.equation import BlockSolver
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.space_time.factors import StepSolver
from pdeopt.linalg.space_time.matrix import by_step, in_steps, slices
from pdeopt.linalg.space_time.products import Products
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import count, largest, total

# By dimension, the unknowns of all factorizations that are kept, which then take about 2 GB.
_KEPT_UNKNOWNS = {1: 10_000_000, 2: 2_000_000, 3: 200_000}
# Their number, if they are MUMPS's. Each takes 5 of the 2,048 communicators that MPICH has, a
# cycle with its transpose takes 10, and a solve has up to three solvers for the equation.
_KEPT = 60
# With another step's factors, a correction must reduce the residual by this much to be worth it.
_CONTRACTION = 0.5


@dataclass(eq=False)
class _Step:
    """A block on the diagonal. Steps in a row that have the same one share this."""

    matrix: BlockMatrix
    free: Masks


class SteppingSolver(BlockSolver):
    """Forward substitution in time, or backward for the transpose. All methods are collective.

    If too many steps have a matrix of their own, neighbours share one set of factors, and correct
    the defect that it leaves.

    Args:
        create: Makes a solver for these blocks in one step.
        dimension: Of the mesh.
        share: Of the memory and the communicators for factors, which other states need too.
    """

    def __init__(
        self,
        names: Sequence[str],
        steps: int,
        create: Callable[[], StepSolver],
        dimension: int,
        share: float,
    ) -> None:
        self._room, self._most = share * _KEPT_UNKNOWNS[dimension], share * _KEPT
        self.names, self._count, self._create_for_step = names, steps, create
        self._matrix, self._free = BlockMatrix(), {}
        self._products: dict[tuple[str, str], Products] = defaultdict(Products)
        self._kept, self._spare = [create()], create()

    @property
    def name(self) -> str:
        """The method in use."""
        return self._kept[0].name

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, as an average over the steps."""
        return sum(own.general.iterations for own in (*self._kept, self._spare)) // self._count

    def prepare(self, matrix: BlockMatrix, free: Masks) -> None:
        """Take on these blocks' part of a matrix."""
        matrix, free = matrix.only(self.names), {name: free[name] for name in self.names}
        if not matrix:
            raise LinearSolveError("the equation is singular")
        self._comm = comm = next(iter(matrix.values())).comm
        if matrix == self._matrix and not any(count(comm, free[n] != self._free[n]) for n in free):
            return
        self._matrix, self._free = BlockMatrix(), free
        self._split(matrix, free)
        distinct = list(dict.fromkeys(self._steps))
        size = total(comm, [len(mask) for mask in distinct[0].free.values()])
        kept = int(np.clip(self._room // size, 1, len(distinct)))
        if kept > self._most:
            self._spare.prepare(distinct[-1].matrix, distinct[-1].free)
            kept = kept if self._spare.has_petsc_factors() else max(int(self._most), 1)
        self._kept += [self._create_for_step() for _ in range(kept - len(self._kept))]
        self._factors: dict[_Step, tuple[_Step, StepSolver]] = {}
        for numbers, solver in zip(
            np.array_split(np.arange(len(distinct)), kept), self._kept, strict=False
        ):
            middle = distinct[numbers[len(numbers) // 2]]
            solver.prepare(middle.matrix, middle.free)
            self._factors |= {distinct[k]: (middle, solver) for k in numbers}
        self._matrix = matrix
        release_unused(comm)  # The old factors would use up the communicators.

    def solve(self, rhs: BlockVector, reduction: float, *, transposed: bool = False) -> BlockVector:
        """Reduce each step's residual by this factor."""
        solution = BlockVector({name: np.array(rhs[name], float) for name in self.names})
        parts = {name: by_step(values, self._count) for name, values in solution.items()}
        for k in range(self._count)[:: -1 if transposed else 1]:
            for key, step, block in self._couplings[transposed][k]:
                self._products[key].add(block, parts[key[1]][step], parts[key[0]][k])
            own = BlockVector({name: part[k] for name, part in parts.items()})
            self._solve_step(self._steps[k], own, reduction, transposed)
        if not all(np.isfinite(largest(self._comm, part)) for part in solution.values()):
            raise LinearSolveError("the equation overflowed")
        return solution

    def _split(self, matrix: BlockMatrix, free: Masks) -> None:
        """Sort the blocks into those on the diagonal, and those that couple the steps."""
        diagonal, steps = [BlockMatrix() for _ in range(self._count)], range(self._count)
        self._couplings: dict[bool, list[list[tuple[tuple[str, str], int, Sparse]]]] = {
            transposed: [[] for _ in steps] for transposed in (False, True)
        }
        negated = cache(lambda block: block.times(-1.0))
        for (row, column), whole in matrix.items():
            for (i, j), block in in_steps(whole, self._count).blocks.items():
                if i < j:
                    raise LinearSolveError("the equation is not triangular in time")
                if i == j:
                    diagonal[i][row, column] = block
                else:
                    self._couplings[False][i].append(((row, column), j, negated(block)))
                    self._couplings[True][j].append(((column, row), i, negated(block).T))
        masks = {name: slices(self._comm, mask, self._count) for name, mask in free.items()}
        self._steps: list[_Step] = []
        for k in steps:
            is_same = k and diagonal[k] == diagonal[k - 1]
            if is_same and all(own[k] is own[k - 1] for own in masks.values()):
                self._steps.append(self._steps[-1])
            else:
                self._steps.append(_Step(diagonal[k], {n: own[k] for n, own in masks.items()}))

    def _solve_step(
        self, step: _Step, values: BlockVector, reduction: float, transposed: bool
    ) -> None:
        """Overwrite the right side with the solution."""
        factored, solver = self._factors[step]
        if factored is step:
            solver.solve(values, reduction, transposed=transposed)
            return
        matrix = step.matrix
        if transposed:
            matrix = BlockMatrix({(j, i): block.T for (i, j), block in matrix.items()})
        rhs, residual = values.times(step.free), values.times(step.free)
        solution, first, before = 0.0 * rhs, rhs.dot(rhs, self._comm), np.inf
        while (size := residual.dot(residual, self._comm)) < _CONTRACTION**2 * before:
            if size <= reduction**2 * first:
                for name, part in solution.items():
                    values[name][:] = part
                return
            solver.solve(residual, 0.01, transposed=transposed)
            solution += residual.times(step.free)
            residual, before = (rhs - matrix @ solution).times(step.free), size
        self._spare.prepare(step.matrix, step.free)
        self._spare.solve(values, reduction, transposed=transposed)
