"""How the Functions of one step take their values from the blocks, in each of some steps.

That map is affine. Its chain rule turns each step's derivatives into those by the blocks.
All is collective.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.discretization.axis import Axis
from pdeopt.discretization.blocks import EARLIER
from pdeopt.discretization.spaces.numbering import owned_size
from pdeopt.discretization.transient.initial import InitialState
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import Identity, SpaceTime, by_step
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Nonlinear

type Key = tuple[str, str]
type Task[T] = Callable[[int, BlockVector], T]
"""Takes a step's position and the values of the Functions there."""
type Repetition = Repeated | Once

_INITIAL = -1


class Repeated:
    """The map for any axis.

    Args:
        functions: By name, with the earlier states.
        lengths: The steps that each block holds: all of them, or one if all share it.
        steps: Their numbers. In step 0, the controls are those of step 1.
    """

    def __init__(
        self,
        axis: Axis,
        functions: Mapping[str, fem.Function],
        lengths: Mapping[str, int],
        initial: Mapping[str, InitialState],
        steps: Sequence[int],
    ) -> None:
        self._axis, self._steps, self._lengths, self._initial = axis, steps, lengths, initial
        self._comm = axis.problem.domain.mesh.comm
        self._sizes = {name: owned_size(f.function_space) for name, f in functions.items()}
        self._places = {name: [self._place(name, k) for k in steps] for name in functions}
        self._links = {name: self._links_of(name) for name in functions}

    def sources(self, name: str) -> Collection[str]:
        """The blocks that the Function of this name takes its values from."""
        return self._links[name]

    def is_linear(self, name: str) -> bool:
        """Whether the Function is zero if the unknowns are, as it never holds the initial state."""
        return _INITIAL not in self._places[name]

    def each[T](
        self, x: Mapping[str, Array], names: Collection[str], task: Task[T], form: Any = None
    ) -> Iterator[T]:
        """What the task gives in each step, with that step's data. Blocks that x lacks are zero.

        Args:
            form: If given, the task depends on no other data, and not on its position. Where
                nothing changes from one step to the next, the same object then comes again.
        """

        @cache
        def values_at(block: str, place: int) -> Array:
            if place == _INITIAL:
                return self._initial[block].value(x)
            if block not in x:
                return values_at(block, 0) if place else np.zeros(self._sizes[block])
            return np.asarray(by_step(x[block], self._lengths[block])[place])

        varies = form is None or self._axis.varies(form)
        latest: tuple[BlockVector, T] | None = None
        for k, step in enumerate(self._steps):
            values = BlockVector(
                {n: values_at(n.removeprefix(EARLIER), self._places[n][k]) for n in names}
            )
            if latest is None or varies or not values.is_identical(latest[0]):
                self._axis.move_to(step)
                latest = (values, task(k, values))
            yield latest[1]
        values_at.cache_clear()  # It refers to itself, and would keep x until the next collection.

    def gradient(self, block: str, by_function: Mapping[str, Iterable[Array]]) -> Array:
        """The derivative of a sum over the steps by one block, from those by the Functions."""
        result = np.zeros(self._lengths[block] * self._sizes[block])
        parts = by_step(result, self._lengths[block])
        for name, vectors in by_function.items():
            links = self._links[name][block].blocks
            places = dict(links.keys())
            for k, vector in enumerate(vectors):
                if k in places:
                    link = links[k, places[k]]
                    term = vector if isinstance(link, Identity) else link.T @ vector
                    if term.any():  # Zeros take no memory until they are written.
                        parts[places[k]] += term
        return result

    def second_derivative(self, key: Key, by_pair: Mapping[Key, Sequence[Sparse | None]]) -> Sparse:
        """One block of the Hessian of a sum over the steps, from each step's by the Functions."""
        row, column = key
        return _summed(
            self._links[first][row].T @ self._placed(blocks) @ self._links[second][column]
            for (first, second), blocks in by_pair.items()
        )

    def hessian(self, steps: Sequence[BlockMatrix]) -> BlockMatrix:
        """All blocks of that Hessian."""
        by_key: dict[Key, dict[Key, list[Sparse | None]]] = {}
        for pair in dict.fromkeys(pair for step in steps for pair in step):
            for row in self._links[pair[0]]:
                for column in self._links[pair[1]]:
                    by_key.setdefault((row, column), {})[pair] = [step.get(pair) for step in steps]
        return BlockMatrix({key: self.second_derivative(key, own) for key, own in by_key.items()})

    def derivative(self, steps: Sequence[Mapping[str, Sparse]]) -> dict[str, Sparse]:
        """The derivative of values in all steps by the blocks, from those by the Functions."""
        terms: dict[str, list[Sparse]] = {}
        for name in dict.fromkeys(name for step in steps for name in step):
            whole = self._placed([step.get(name) for step in steps])
            for block, link in self._links[name].items():
                terms.setdefault(block, []).append(whole @ link)
        return {block: _summed(own) for block, own in terms.items()}

    def columns(self, by_function: Mapping[str, Sequence[Sparse]]) -> dict[str, Sparse]:
        """The transpose of that derivative, from each step's transposes."""
        terms: dict[str, list[Sparse]] = {}
        for name, blocks in by_function.items():
            for block, link in self._links[name].items():
                terms.setdefault(block, []).append(link.T @ self._placed(blocks))
        return {block: reduce(operator.add, own) for block, own in terms.items()}

    def _placed(self, blocks: Sequence[Sparse | None]) -> SpaceTime:
        """The block-diagonal matrix with these blocks, of which some may be zero."""
        own = {(k, k): block for k, block in enumerate(blocks) if block is not None}
        sizes = next(iter(own.values())).local_shape
        return SpaceTime(self._comm, own, (len(blocks), len(blocks)), sizes)

    def _place(self, name: str, step: int) -> int:
        """The step's position in the Function's block."""
        block = name.removeprefix(EARLIER)
        first = _INITIAL if block in self._initial else 0
        return int(np.clip(step - 1 - (block != name), first, self._lengths[block] - 1))

    def _links_of(self, name: str) -> dict[str, SpaceTime]:
        """The map's matrix for one Function, by block."""
        own, size = name.removeprefix(EARLIER), self._sizes[name]
        identity = {own: Identity(self._comm, size)}
        entries: dict[str, dict[tuple[int, int], Sparse]] = {}
        for k, place in enumerate(self._places[name]):
            sources = self._initial[own].gradient if place == _INITIAL else identity
            for block, matrix in sources.items():
                entries.setdefault(block, {})[k, max(place, 0)] = matrix
        steps = len(self._steps)
        return {
            name: SpaceTime(
                self._comm, own, (steps, self._lengths[name]), (size, self._sizes[name])
            )
            for name, own in entries.items()
        }


class Once:
    """As `Repeated`, for one step in which each Function is its block. It sends no messages."""

    def sources(self, name: str) -> Collection[str]:
        """The block of the same name."""
        return [name]

    def is_linear(self, name: str) -> bool:
        """There is no initial state."""
        return True

    def each[T](
        self, x: Mapping[str, Array], names: Collection[str], task: Task[T], form: Any = None
    ) -> Iterator[T]:
        """What the task gives for those of the blocks that x has."""
        yield task(0, BlockVector({name: x[name] for name in names if name in x}))

    def gradient(self, block: str, by_function: Mapping[str, Iterable[Array]]) -> Array:
        """The step's gradient."""
        return next(iter(by_function[block]))

    def second_derivative(self, key: Key, by_pair: Mapping[Key, Sequence[Sparse]]) -> Sparse:
        """The step's block of the Hessian."""
        return by_pair[key][0]

    def hessian(self, steps: Sequence[BlockMatrix]) -> BlockMatrix:
        """The step's Hessian."""
        return steps[0]

    def derivative(self, steps: Sequence[Mapping[str, Sparse]]) -> dict[str, Sparse]:
        """The step's derivative."""
        return dict(steps[0])


class StepMaps:
    """The solvers' `Nonlinear`, from one for each step.

    Args:
        names: The Functions that the maps take.
    """

    def __init__(
        self, maps: Sequence[Nonlinear], names: Collection[str], repetition: Repetition
    ) -> None:
        self._maps, self._names, self._repetition = maps, names, repetition

    def value(self, x: BlockVector) -> Array:
        """The values, one step after the other."""
        return np.concatenate(self._each(x, lambda k, at: self._maps[k].value(at)))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        """The derivative of the values, by block."""
        steps = self._each(x, lambda k, at: self._maps[k].derivative(at))
        return self._repetition.derivative(steps)

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        """The Hessian of multiplier · value."""
        parts = by_step(multiplier, len(self._maps))
        steps = self._each(x, lambda k, at: self._maps[k].curvature(at, parts[k]))
        return self._repetition.hessian(steps)

    def _each[T](self, x: BlockVector, task: Task[T]) -> list[T]:
        return list(self._repetition.each(x, self._names, task))


def _summed(terms: Iterable[Sparse]) -> Sparse:
    """The sum, as a plain or a diagonal matrix if it is one."""
    matrix = reduce(operator.add, terms)
    return matrix.simplified() if isinstance(matrix, SpaceTime) else matrix
