"""Which unknowns the Functions of one step hold, at each of some steps."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces.numbering import owned_size
from pdeopt.discretization.transient.initial import InitialState
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import Identity, SpaceTime, by_step
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.time import Time, move_to
from pdeopt.parallel import Array

EARLIER = "earlier "
"""Before the name of a state, that of the Function with its values one step ago."""

_INITIAL = -1


class Schedule:
    """An affine map from the blocks to those Functions, and its chain rule. All is collective.

    Args:
        functions: By name, with the earlier states.
        lengths: The steps that each block holds: all of them, or one if it is steady.
        steps: Their numbers. Step 0 is t = 0, at which the controls are those of step 1.

    Attributes:
        links: For each Function, the map's matrix by block.
    """

    def __init__(
        self,
        time: Time,
        functions: Mapping[str, fem.Function],
        lengths: Mapping[str, int],
        initial: Mapping[str, InitialState],
        steps: Sequence[int],
    ) -> None:
        self.time, self.steps, self._lengths, self._initial = time, steps, lengths, initial
        self._comm = time.domain.mesh.comm
        self._sizes = {name: owned_size(f.function_space) for name, f in functions.items()}
        self._places = {name: [self._place(name, k) for k in steps] for name in functions}
        self.links = {name: self._links(name) for name in functions}

    def is_linear(self, name: str) -> bool:
        """Whether the Function is zero if the unknowns are, as it never holds the initial state."""
        return _INITIAL not in self._places[name]

    def each[T](
        self,
        x: Mapping[str, Array],
        names: Collection[str],
        task: Callable[[int, BlockVector], T],
        *,
        varies: bool,
    ) -> Iterator[T]:
        """What the task gives for each step's position and the values of these Functions.

        It runs with the data at that time. Blocks that x lacks are zero. If nothing changes from
        one step to the next, the same object comes again.

        Args:
            varies: Whether the task depends on the time or on its position.
        """

        @cache
        def values_at(block: str, place: int) -> Array:
            if place == _INITIAL:
                return self._initial[block].value(x)
            if block not in x:
                return values_at(block, 0) if place else np.zeros(self._sizes[block])
            return np.asarray(by_step(x[block], self._lengths[block])[place])

        latest: tuple[BlockVector, T] | None = None
        for k, step in enumerate(self.steps):
            values = BlockVector(
                {n: values_at(n.removeprefix(EARLIER), self._places[n][k]) for n in names}
            )
            if latest is None or varies or not values.is_identical(latest[0]):
                move_to(self.time, step)
                latest = (values, task(k, values))
            yield latest[1]
        values_at.cache_clear()  # It refers to itself, and would keep x until the next collection.

    def derivative(self, by_function: Sequence[Mapping[str, Sparse]]) -> dict[str, SpaceTime]:
        """That of values at all steps by the blocks, from each step's by its Functions."""
        terms: dict[str, list[Any]] = {}
        for name in dict.fromkeys(name for step in by_function for name in step):
            whole = self.placed([step.get(name) for step in by_function])
            for block, link in self.links[name].items():
                terms.setdefault(block, []).append(whole @ link)
        return {block: reduce(operator.add, own) for block, own in terms.items()}

    def hessian(self, by_function: Sequence[BlockMatrix]) -> BlockMatrix:
        """That of a sum over the steps by the blocks, from each step's by its Functions."""
        hessian = BlockMatrix()
        for first, second in dict.fromkeys(pair for step in by_function for pair in step):
            whole = self.placed([step.get((first, second)) for step in by_function])
            for row, left in self.links[first].items():
                for column, right in self.links[second].items():
                    hessian += {(row, column): left.T @ whole @ right}
        return BlockMatrix({key: simplified(block) for key, block in hessian.items()})

    def placed(self, blocks: Sequence[Sparse | None]) -> SpaceTime:
        """The block-diagonal matrix with these blocks, of which some may be zero."""
        own = {(k, k): block for k, block in enumerate(blocks) if block is not None}
        sizes = next(iter(own.values())).local_shape
        return SpaceTime(self._comm, own, (len(blocks), len(blocks)), sizes)

    def _place(self, name: str, step: int) -> int:
        """The step's position in the Function's block."""
        block = name.removeprefix(EARLIER)
        first = _INITIAL if block in self._initial else 0
        return int(np.clip(step - 1 - (block != name), first, self._lengths[block] - 1))

    def _links(self, name: str) -> dict[str, SpaceTime]:
        own, size = name.removeprefix(EARLIER), self._sizes[name]
        identity = {own: Identity(self._comm, size)}
        entries: dict[str, dict[tuple[int, int], Sparse]] = {}
        for k, place in enumerate(self._places[name]):
            sources = self._initial[own].gradient if place == _INITIAL else identity
            for block, matrix in sources.items():
                entries.setdefault(block, {})[k, max(place, 0)] = matrix
        return {
            block: SpaceTime(
                self._comm,
                blocks,
                (len(self.steps), self._lengths[block]),
                (size, self._sizes[block]),
            )
            for block, blocks in entries.items()
        }


def simplified(matrix: Sparse) -> Sparse:
    """The matrix, as a plain or a diagonal one if it is."""
    return matrix.simplified() if isinstance(matrix, SpaceTime) else matrix
