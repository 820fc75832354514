"""A form summed over time steps, with its gradient and its Hessian."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import reduce

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.forms.derivatives import Derivatives, Key
from pdeopt.discretization.transient.schedule import Schedule, simplified
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.space_time.matrix import Identity, SpaceTime, by_step
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.time import varies
from pdeopt.parallel import Array


class StepSum(Derivatives):
    """Each derivative is one compiled form, assembled in the steps in which it changes.

    All methods are collective.

    Args:
        functions: Those of one step, with the earlier states.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Mapping[str, fem.Function],
        assembler: Assembler,
        schedule: Schedule,
        row_weights: Mapping[str, Array] | None = None,
    ) -> None:
        self.schedule = schedule
        super().__init__(form, functions, assembler, row_weights)

    def step_forms(
        self, row: str, columns: Collection[str]
    ) -> tuple[ufl.Form, dict[str, ufl.Form]]:
        """The derivative by one Function, and those of its own by others that are not zero."""
        seconds = {n: self._hessians[row, n] for n in columns if (row, n) in self._hessians}
        return self._gradients[row], seconds

    def step_values(self, x: BlockVector) -> list[float]:
        """The terms of the sum."""
        return list(self._each(x, self._form, self._assembler.scalar))

    def step_gradients(self, x: BlockVector) -> dict[str, list[Array]]:
        """Each term's derivatives by the Functions."""
        return {name: list(self._vectors(x, name, g)) for name, g in self._gradients.items()}

    def weighted_hessian(self, x: BlockVector, weights: Array) -> BlockMatrix:
        """That of the sum with these factors on its terms."""
        steps = [BlockMatrix() for _ in weights]
        for (row, column), form in self._hessians.items():
            blocks = self._each(x, form, self._assembler.matrix)
            for step, block, weight in zip(steps, blocks, weights, strict=True):
                if weight:
                    step[row, column] = block.times(weight)
                    step[column, row] = step[row, column].T
        return self.schedule.hessian(steps)

    def _sources(self, name: str) -> Collection[str]:
        return self.schedule.links[name]

    def _vanishes_at_zero(self, name: str) -> bool:
        return self.schedule.is_linear(name)

    def _scalar(self, x: BlockVector, form: ufl.Form) -> float:
        return float(np.sum(list(self._each(x, form, self._assembler.scalar))))

    def _vector(self, x: BlockVector, name: str, forms: Mapping[str, ufl.Form]) -> Array:
        links = {own: self.schedule.links[own][name] for own in forms if name in self._sources(own)}
        result = np.zeros(next(iter(links.values())).local_shape[1])
        for own, link in links.items():
            parts, places = by_step(result, link.steps[1]), dict(link.blocks.keys())
            for k, vector in enumerate(
                () if forms[own].empty() else self._vectors(x, own, forms[own])
            ):
                if k in places:
                    block = link.blocks[k, places[k]]
                    term = vector if isinstance(block, Identity) else block.T @ vector
                    if term.any():  # Zeros take no memory until they are written.
                        parts[places[k]] += term
        return result

    def _matrix(self, x: BlockVector, key: Key) -> Sparse:
        links, terms = self.schedule.links, []
        for pair, form in zip(self._pairs[key], self._forms_of(key), strict=True):
            whole: Sparse = SpaceTime.block_diagonal(
                list(self._each(x, form, self._assembler.matrix))
            )
            whole = whole if pair in self._hessians else whole.T
            terms.append(links[pair[0]][key[0]].T @ whole @ links[pair[1]][key[1]])
        return simplified(reduce(operator.add, terms))

    def _vectors(self, x: BlockVector, name: str, form: ufl.Form) -> Iterator[Array]:
        space = self._functions[name].function_space
        return self._each(x, form, lambda form: self._assembler.vector(form, space))

    def _each[T](
        self, x: BlockVector, form: ufl.Form, assemble: Callable[[ufl.Form], T]
    ) -> Iterator[T]:
        def task(_: int, values: BlockVector) -> T:
            self._write(values)
            return assemble(form)

        names = [name for name, f in self._functions.items() if f in form.coefficients()]
        return self.schedule.each(x, names, task, varies=varies(self.schedule.time, form))
