"""A problem at two nearby values of a Constant, between which its data are as good as linear."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from pdeopt.discretization.constraints.admissible import STANDS_FOR_INFINITY
from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.systems.equilibrated import in_units
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model
from pdeopt.solvers.scales.scaling import Scaling

type Ends = dict[float, tuple[Model, BlockVector]]
"""By the shift of the Constant, in rising order: the model, and the solution's unknowns in it."""

_FIRST_STEP, _FACTOR, _ATTEMPTS, _SHRINKINGS = 1e-4, 100.0, 12, 3
# The second difference over the first. A central difference is wrong by about its square.
_BEND = 3e-3
_ROUNDING, _CLEAR = 1e-14, 1e7


@dataclass(frozen=True)
class Variation:
    """Moves a Constant of the problem that `discretize` discretizes. All is collective.

    Attributes:
        model, x: At the Constant's own value, and in the units of the `scaling`.
        towards: The direction of its change.
    """

    discretize: Callable[[], DiscreteProblem]
    model: Model
    x: BlockVector
    scaling: Scaling
    constant: fem.Constant
    towards: Array

    def ends(self) -> tuple[Ends, bool]:
        """The two models, and whether the data are smooth between them, to both sides."""
        values, is_moved = np.abs(self.constant.value), self.towards != 0
        sizes = np.where(values > 0, values, 1.0)[is_moved] / np.abs(self.towards[is_moved])
        step = _FIRST_STEP * float(sizes.min())
        found, factor = None, 0.0
        for attempt in range(_ATTEMPTS):
            ends = self._at(step)
            is_linear, is_clear = self._examine(ends) if 0.0 not in ends else (False, True)
            # A small Constant may be added to a large one, which swallows its change.
            factor = factor or (_FACTOR if is_linear else 1 / _FACTOR)
            if is_linear and (is_clear or factor < 1):
                return ends, True
            if factor > 1 and not is_linear:
                break
            found = ends if is_linear or (found is None and len(ends) == 2) else found
            if factor < 1 and attempt == _SHRINKINGS:
                break
            step *= factor
        if found is None:
            raise ProblemError(
                "Any change of the Constant makes bounds cross, or changes how one is enforced."
            )
        return found, factor > 1

    def _at(self, step: float) -> Ends:
        ends = {}
        for shift in (-step, step):
            with self._moved(shift):
                try:
                    ends[shift] = self._frozen()
                except ProblemError:  # Bounds cross, so the solution's own model stands in.
                    ends[0.0] = (self.model, self.x)
        return ends

    def _frozen(self) -> tuple[Model, BlockVector]:
        discrete = self.discretize()
        x = discrete.unknowns.admit(self.scaling.original(self.x))
        system, x = in_units(discrete.model_at(x), self.scaling), self.scaling.scaled(x)
        model = Quadratic(system, Iterate(x))
        kinds = [[(c.name, c.enforcement) for c in m.constraints] for m in (model, self.model)]
        if kinds[0] != kinds[1]:
            raise ProblemError("The constraints change their kind.")
        return model, x

    def _examine(self, ends: Ends) -> tuple[bool, bool]:
        """Whether all data change linearly, and whether some change well beyond rounding."""
        comm, is_linear, is_clear = self.model.comm, True, False
        norms = self.model.scales.norms(self.x, BlockVector()).values()
        noises = iter([100 * largest(comm, norm.rounding) for norm in norms])
        models = (*ends.values(), (self.model, self.x))
        for low, high, middle in zip(*(self._data(*pair) for pair in models), strict=True):
            finite = middle[np.abs(middle) < STANDS_FOR_INFINITY]
            rounding = next(noises, 0.0) + _ROUNDING * largest(comm, finite)
            change = largest(comm, high - low)
            is_linear &= largest(comm, high - middle - (middle - low)) <= _BEND * change + rounding
            is_clear |= change > _CLEAR * rounding
        return is_linear, is_clear

    @staticmethod
    def _data(model: Model, x: BlockVector) -> Iterator[Array]:
        """What the Constant may enter, with the blocks of the residual first."""
        yield from model.residual(x).only(model.fixed).values()
        for constraint in model.constraints:
            yield constraint.value(x)
            yield from (
                np.where(np.isfinite(d), d, 0.0) for d in constraint.admissible.parameters()
            )
            if constraint.l1_weights is not None:
                yield constraint.l1_weights

    @contextmanager
    def _moved(self, shift: float) -> Iterator[None]:
        value = np.array(self.constant.value)
        self.constant.value = value + shift * self.towards
        try:
            yield
        finally:
            self.constant.value = value
