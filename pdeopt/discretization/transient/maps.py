"""Values at points in each of some steps, as a function of the trajectories."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from pdeopt.discretization.transient.schedule import Schedule
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Nonlinear


class StepMaps:
    """The solvers' `Nonlinear`, from one for each step. All methods are collective.

    Args:
        names: The Functions that the maps take.
    """

    def __init__(self, maps: Sequence[Nonlinear], names: Collection[str], schedule: Schedule):
        self._maps, self._names, self._schedule = maps, names, schedule

    def value(self, x: BlockVector) -> Array:
        """The values, one step after the other."""
        return np.concatenate(list(self._each(x, lambda k, at: self._maps[k].value(at))))

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        """Their derivative, by block."""
        steps = list(self._each(x, lambda k, at: self._maps[k].derivative(at)))
        return {n: block.simplified() for n, block in self._schedule.derivative(steps).items()}

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        """The Hessian of multiplier · value."""
        parts = by_step(multiplier, len(self._maps))
        steps = self._each(x, lambda k, at: self._maps[k].curvature(at, parts[k]))
        return self._schedule.hessian(list(steps))

    def _each[T](self, x: BlockVector, task: Callable[[int, BlockVector], T]) -> Iterator[T]:
        return self._schedule.each(x, self._names, task, varies=True)
