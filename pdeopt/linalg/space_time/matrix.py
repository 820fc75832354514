"""Matrices made of one block for each pair of time steps.

Steps that have the same block share it, and every operation keeps that so. A linear equation with
steady coefficients therefore needs the memory and the factorization of a single step.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.linalg.space_time.products import Products, Run, runs_of
from pdeopt.linalg.sparse import Diagonal, Factors, Sparse, petsc_matrix
from pdeopt.parallel import Array, Mask

type Pair = tuple[int, int]

# Up to this size for each of its runs, one product with the assembled matrix is faster.
_SMALL = 500


class Identity(Diagonal):
    """Products of `SpaceTime` matrices skip it."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        super().__init__(comm, np.ones(size))


class Unassembled(Sparse):
    """Kept in parts, and assembled only for an operation that needs all entries at once.

    Its diagonal and its row norms are not kept, since each is as large as a trajectory.
    """

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The PETSc matrix."""
        return petsc_matrix(self.comm, self.rows(), self.local_shape[1])

    def transposed_times(self, values: Array) -> Array:
        """Aᵀ values."""
        return self.T @ values

    def only_rows(self, kept: Mask) -> Sparse:
        """The matrix with zeros in the other rows."""
        return self.scaled(kept)


class SpaceTime(Unassembled):
    """Acts on arrays that hold this rank's part of each step, one after the other.

    Args:
        blocks: By the steps of their rows and of their columns.
        steps: How many there are of each.
        sizes: This rank's rows and columns in one step.
    """

    def __init__(
        self, comm: MPI.Comm, blocks: Mapping[Pair, Sparse], steps: Pair, sizes: Pair
    ) -> None:
        self.comm, self.blocks, self.steps, self.sizes = comm, blocks, steps, sizes
        self._products = Products()
        self.local_shape = (steps[0] * sizes[0], steps[1] * sizes[1])
        heights, self._widths = np.array(comm.allgather(sizes)).T
        self.shape = (steps[0] * int(heights.sum()), steps[1] * int(self._widths.sum()))

    @classmethod
    def block_diagonal(cls, blocks: Sequence[Sparse]) -> "SpaceTime":
        """With one block for each step."""
        first, placed = blocks[0], {(k, k): block for k, block in enumerate(blocks)}
        return cls(first.comm, placed, (len(blocks), len(blocks)), first.local_shape)

    def map(self, change: Callable[[Sparse], Sparse], sizes: Pair | None = None) -> "SpaceTime":
        """The matrix with each distinct block changed."""
        once = cache(change)
        blocks = {key: once(block) for key, block in self.blocks.items()}
        return SpaceTime(self.comm, blocks, self.steps, sizes or self.sizes)

    def simplified(self) -> Sparse:
        """As a plain or a `Diagonal` matrix if it is one, since the solvers look for those."""
        if self.steps == (1, 1) and self.blocks:
            return self.blocks[0, 0]
        is_diagonal = all(i == j and isinstance(b, Diagonal) for (i, j), b in self.blocks.items())
        if self.blocks and is_diagonal and self.steps[0] == self.steps[1]:
            return Diagonal(self.comm, self.diagonal)
        return self

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column numbers. They must not change."""
        return self._assembled

    def some_rows(self, kept: Mask) -> scipy.sparse.csr_array:
        """As `rows`, without the entries of the others, and without their memory."""
        starts, masks = np.cumsum(self._widths) - self._widths, by_step(kept, self.steps[0])
        entries = cache(lambda block: block.rows().tocoo())
        parts: list[tuple[Any, ...]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for (i, j), block in self.blocks.items():
            own = entries(block)
            chosen = np.flatnonzero(masks[i][own.row])
            owners = np.searchsorted(starts, own.col[chosen], side="right") - 1
            columns = own.col[chosen] + ((self.steps[1] - 1) * starts + j * self._widths)[owners]
            parts.append((own.data[chosen], own.row[chosen] + i * self.sizes[0], columns))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array(
            (values, (rows, columns)), shape=(self.local_shape[0], self.shape[1])
        )

    @property
    def diagonal(self) -> Array:
        """This rank's diagonal entries."""
        return self._by_step(lambda block: block.diagonal, 0).ravel()

    @property
    def row_norms(self) -> Array:
        """The sum of magnitudes in each of this rank's rows."""
        return self._by_step(lambda block: block.row_norms, None).ravel()

    @cached_property
    def magnitude(self) -> Sparse:
        """The matrix of the entries' magnitudes."""
        return self.map(lambda block: block.magnitude)

    @property
    def largest_entry(self) -> float:
        """The largest magnitude of an entry."""
        return max((b.largest_entry for b in dict.fromkeys(self.blocks.values())), default=0.0)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, SpaceTime):
            return self._product(other)
        if isinstance(other, Sparse) or self._is_faster_assembled:
            return super().__matmul__(other)
        result = np.empty(self.local_shape[0])
        self._apply(other, result, np.zeros(self.steps[0], bool))
        return result

    def add_product(self, values: Array, result: Array) -> None:
        """result += A values."""
        if self._is_faster_assembled:
            super().add_product(values, result)
        else:
            self._apply(values, result, np.ones(self.steps[0], bool))

    def add_row_norms(self, factor: float, result: Array) -> None:
        """result += factor × row_norms."""
        targets = by_step(result, self.steps[0])
        for run in self._runs:
            targets[run.row : run.row + run.length] += factor * run.block.row_norms

    def __add__(self, other: Sparse) -> Sparse:
        if isinstance(other, Sum):
            return other + self
        if not isinstance(other, SpaceTime):
            return Sum(self, other)
        blocks, add = dict(self.blocks), cache(operator.add)
        for key, block in other.blocks.items():
            blocks[key] = add(blocks[key], block) if key in blocks else block
        return SpaceTime(self.comm, blocks, self.steps, self.sizes)

    def scaled(self, left: Factors = None, right: Factors = None) -> "SpaceTime":
        """diag(left) A diag(right)."""
        lefts, rights = (
            [None] * steps if factors is None else slices(self.comm, factors, steps)
            for factors, steps in zip((left, right), self.steps, strict=True)
        )
        known: dict[tuple[int, ...], Sparse] = {}
        blocks = {}
        for (i, j), block in self.blocks.items():
            if (key := (id(block), id(lefts[i]), id(rights[j]))) not in known:
                known[key] = block.scaled(lefts[i], rights[j])
            blocks[i, j] = known[key]
        return SpaceTime(self.comm, blocks, self.steps, self.sizes)

    def _by_step(self, values_of: Callable[[Sparse], Array], lag: int | None) -> Array:
        values = np.zeros((self.steps[0], self.sizes[0]))
        for run in self._runs:
            if lag in (None, run.row - run.column):
                values[run.row : run.row + run.length] += values_of(run.block)
        return values

    def _product(self, other: "SpaceTime") -> "SpaceTime":
        @cache
        def product(left: Sparse, right: Sparse) -> Sparse:
            if isinstance(left, Identity) or isinstance(right, Identity):
                return right if isinstance(left, Identity) else left
            return left @ right

        @cache
        def summed(*terms: Sparse) -> Sparse:
            return reduce(operator.add, (term.times(n) for term, n in Counter(terms).items()))

        rows, terms = defaultdict(list), defaultdict(list)
        for (k, j), right in other.blocks.items():
            rows[k].append((j, right))
        for (i, k), left in self.blocks.items():
            for j, right in rows[k]:
                terms[i, j].append(product(left, right))
        blocks = {key: summed(*own) for key, own in terms.items()}
        steps, sizes = (self.steps[0], other.steps[1]), (self.sizes[0], other.sizes[1])
        return SpaceTime(self.comm, blocks, steps, sizes)

    def _apply(self, values: Array, result: Array, is_set: Mask) -> None:
        """Add the product to the steps that are set, and write it into the others."""
        values = np.require(values, float, ["C_CONTIGUOUS", "WRITEABLE"])
        sources, targets = by_step(values, self.steps[1]), by_step(result, self.steps[0])
        for run in self._runs:
            rows, columns = (slice(k, k + run.length) for k in (run.row, run.column))
            if add := bool(is_set[rows].any()):
                targets[rows][~is_set[rows]] = 0.0
            self._products.apply(run.block, sources[columns], targets[rows], add=add)
            is_set[rows] = True
        targets[~is_set] = 0.0

    @cached_property
    def _is_faster_assembled(self) -> bool:
        return max(self.shape) <= _SMALL * len(self._runs)

    @cached_property
    def _runs(self) -> list[Run]:
        return runs_of(self.blocks)

    @cached_property
    def _transpose(self) -> "SpaceTime | None":
        blocks = {(j, i): block.T for (i, j), block in self.blocks.items()}
        if blocks and blocks == self.blocks and self.steps[0] == self.steps[1]:
            return None
        return SpaceTime(self.comm, blocks, self.steps[::-1], self.sizes[::-1])

    @cached_property
    def _assembled(self) -> scipy.sparse.csr_array:
        return self.some_rows(np.ones(self.local_shape[0], bool))


class Sum(Unassembled):
    """Shared blocks plus what differs in every step, such as the diagonal of a barrier."""

    def __init__(self, shared: SpaceTime, rest: Sparse) -> None:
        self.shared, self.rest = shared, rest
        self.comm, self.local_shape, self.shape = shared.comm, shared.local_shape, shared.shape

    def rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column numbers."""
        rows = self.shared.rows() + self.rest.rows()
        rows.sum_duplicates()
        return rows

    @property
    def diagonal(self) -> Array:
        """This rank's diagonal entries."""
        return self.shared.diagonal + self.rest.diagonal

    @property
    def row_norms(self) -> Array:
        """The sum of both parts' magnitudes in each of this rank's rows."""
        return self.shared.row_norms + self.rest.row_norms

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Sparse):
            return self.shared @ other + self.rest @ other
        result = self.rest @ other
        self.shared.add_product(other, result)
        return result

    def add_product(self, values: Array, result: Array) -> None:
        """result += A values."""
        self.shared.add_product(values, result)
        self.rest.add_product(values, result)

    def __add__(self, other: Sparse) -> Sparse:
        if isinstance(other, Sum):
            return self + other.shared + other.rest
        if isinstance(other, SpaceTime):
            return self.shared + other + self.rest
        return Sum(self.shared, self.rest + other)

    def scaled(self, left: Factors = None, right: Factors = None) -> Sparse:
        """diag(left) A diag(right)."""
        return Sum(self.shared.scaled(left, right), self.rest.scaled(left, right))

    @cached_property
    def _transpose(self) -> "Sparse | None":
        shared, rest = self.shared.T, self.rest.T
        return None if shared is self.shared and rest is self.rest else shared + rest


def by_step[T: np.generic](values: np.ndarray[Any, np.dtype[T]], steps: int) -> Any:
    """A view with a row for each step. A rank may have no values."""
    return values.reshape(steps, len(values) // steps)


def slices(comm: MPI.Comm, values: Array | Mask, steps: int) -> list[Any]:
    """Each step's values. Steps in a row with equal values get the same array. Collective."""
    rows = by_step(values, steps)
    changes = np.array([(rows[k] != rows[k - 1]).any() for k in range(1, steps)], float)
    comm.Allreduce(MPI.IN_PLACE, changes)
    found = [rows[0]]
    for row, change in zip(rows[1:], changes, strict=True):
        found.append(row if change else found[-1])
    return found


def in_steps(matrix: Sparse, steps: int) -> SpaceTime:
    """A matrix between trajectories of this length, in blocks. Collective."""
    if isinstance(matrix, SpaceTime):
        return matrix
    if steps == 1:
        return SpaceTime.block_diagonal([matrix])
    if isinstance(matrix, Sum):
        whole = matrix.shared + in_steps(matrix.rest, steps)
        assert isinstance(whole, SpaceTime)
        return whole
    if isinstance(matrix, Diagonal):
        parts = slices(matrix.comm, matrix.diagonal, steps)
        blocks = {key: Diagonal(matrix.comm, p) for key, p in {id(p): p for p in parts}.items()}
        return SpaceTime.block_diagonal([blocks[id(part)] for part in parts])
    return _cut(matrix, steps)


def _cut(matrix: Sparse, steps: int) -> SpaceTime:
    comm, entries = matrix.comm, matrix.rows().tocoo()
    height, width = (size // steps for size in matrix.local_shape)
    widths = np.array(comm.allgather(width))
    starts = np.cumsum(widths) - widths
    owners = np.searchsorted(steps * starts, entries.col, side="right") - 1
    j, columns = np.divmod(entries.col - steps * starts[owners], widths[owners])
    i, rows = np.divmod(entries.row, max(height, 1))
    order = np.argsort(codes := i * steps + j, kind="stable")
    codes, columns, blocks = codes[order], columns + starts[owners], {}
    for code in np.unique(np.concatenate(comm.allgather(np.unique(codes)))).tolist():
        own = order[slice(*np.searchsorted(codes, [code, code + 1]))]
        block = scipy.sparse.csr_array(
            (entries.data[own], (rows[own], columns[own])), shape=(height, widths.sum())
        )
        blocks[divmod(code, steps)] = Sparse.from_rows(comm, block, width)
    return SpaceTime(comm, blocks, (steps, steps), (height, width))
