"""Solving with a matrix that is triangular in time: one step after the other."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.factors import Factors
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.space_time.matrix import by_step, in_steps, slices
from pdeopt.linalg.space_time.products import Products
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import largest


class TimeStepping(Inverse):
    """Forward substitution in time, or backward for the transpose.

    If too many steps have a matrix of their own, neighbours share one inverse, and correct the
    defect that it leaves.

    Args:
        create: Makes an inverse for one step, which can transpose.
        room: How many of those fit into the memory.
        communicators: For how many MPI has communicators. Only PETSc's own factors take none.
    """

    can_transpose = True

    def __init__(
        self, steps: int, create: Callable[[], Inverse], room: int, communicators: int
    ) -> None:
        self._count, self._create, self.label = steps, create, f"a run over {steps} steps"
        self._room, self._communicators = room, communicators
        self._products: dict[tuple[str, str], Products] = defaultdict(Products)
        self.parts, self._spare = [create()], create()

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, as an average over the steps."""
        return (super().iterations + self._spare.iterations) // self._count

    def prepare(self, system: Submatrix) -> None:
        """Set up an inverse for each distinct step, as far as there is room."""
        self._comm, self._names = system.comm, list(system.free)
        distinct, places = self._split(system)
        self.parts[0].prepare(distinct[0])
        is_light = isinstance(first := self.parts[0], Factors) and not first.uses_mumps
        kept = min(len(distinct), self._room, self._room if is_light else self._communicators)
        self.parts = [*self.parts, *(self._create() for _ in range(kept - len(self.parts)))]
        shared: list[tuple[Submatrix, Inverse, bool]] = []
        shares = np.array_split(np.arange(len(distinct)), kept)
        for numbers, inverse in zip(shares, self.parts, strict=False):
            if middle := numbers[len(numbers) // 2]:
                inverse.prepare(distinct[middle])
            shared += [(distinct[k], inverse, k == middle) for k in numbers]
        self._steps = [shared[place] for place in places]
        release_unused(system.comm)  # The old factors would use up the communicators.

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Run forwards, and reduce each step's residual by this factor."""
        return self._run(rhs, reduction, transposed=False)

    def solve_transposed(self, rhs: BlockVector, reduction: float = ROUGH) -> BlockVector:
        """Run backwards."""
        return self._run(rhs, reduction, transposed=True)

    def _run(self, rhs: BlockVector, reduction: float, *, transposed: bool) -> BlockVector:
        solution = BlockVector({name: np.array(rhs[name], float) for name in self._names})
        parts = {name: by_step(values, self._count) for name, values in solution.items()}
        for k in range(self._count)[:: -1 if transposed else 1]:
            for key, step, block in self._couplings[transposed][k]:
                self._products[key].add(block, parts[key[1]][step], parts[key[0]][k])
            load = BlockVector({name: part[k] for name, part in parts.items()})
            for name, values in self._solve_step(k, load, reduction, transposed).items():
                parts[name][k] = values
        if not all(largest(self._comm, part) < inf for part in solution.values()):
            raise LinearSolveError("the equation overflowed")
        return solution

    def _split(self, system: Submatrix) -> tuple[list[Submatrix], list[int]]:
        """The distinct blocks on the diagonal, and each step's. The others become couplings."""
        diagonal, steps = [BlockMatrix() for _ in range(self._count)], range(self._count)
        self._couplings: dict[bool, list[list[tuple[tuple[str, str], int, Sparse]]]] = {
            transposed: [[] for _ in steps] for transposed in (False, True)
        }
        negated = cache(lambda block: block.times(-1.0))
        for (row, column), whole in system.matrix.items():
            for (i, j), block in in_steps(whole, self._count).blocks.items():
                if i < j:
                    raise LinearSolveError("the equation is not triangular in time")
                if i == j:
                    diagonal[i][row, column] = block
                else:
                    self._couplings[False][i].append(((row, column), j, negated(block)))
                    self._couplings[True][j].append(((column, row), i, negated(block).T))
        masks = {name: slices(self._comm, mask, self._count) for name, mask in system.free.items()}
        distinct, places = [], []
        for k in steps:
            is_same = k and diagonal[k] == diagonal[k - 1]
            if not (is_same and all(own[k] is own[k - 1] for own in masks.values())):
                free = {name: own[k] for name, own in masks.items()}
                distinct.append(Submatrix(self._comm, diagonal[k], free))
            places.append(len(distinct) - 1)
        return distinct, places

    def _solve_step(
        self, k: int, rhs: BlockVector, reduction: float, transposed: bool
    ) -> BlockVector:
        step, inverse, is_own = self._steps[k]
        if not is_own:
            solve = inverse.solve_transposed if transposed else inverse.solve
            matrix, rhs = step.matrix.T if transposed else step.matrix, rhs.times(step.free)
            solution, residual, first, before = 0.0 * rhs, rhs, rhs.dot(rhs, self._comm), inf
            # A correction that does not halve the residual is not worth it.
            while (size := residual.dot(residual, self._comm)) < before / 4:
                if size <= reduction**2 * first:
                    return solution
                solution += solve(residual).times(step.free)
                residual, before = (rhs - matrix @ solution).times(step.free), size
            (inverse := self._spare).prepare(step)
        return (inverse.solve_transposed if transposed else inverse.solve)(rhs, reduction)
