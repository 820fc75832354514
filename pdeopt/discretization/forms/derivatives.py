"""The gradient and the Hessian of a form, summed over the steps in which it repeats."""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import combinations_with_replacement, product
from typing import Any

import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.repetition import Key, Repetition
from pdeopt.discretization.spaces import numbering
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import at_zero, contains, degree_in, derivative_of, expanded, those_in
from pdeopt.parallel import Array


class Derivatives:
    """UFL differentiates, and each block is assembled anew only if an unknown in it has changed.

    All methods are collective, and may write their argument into the Functions.

    Args:
        functions: Those of one step by name, with the adjoints last.
        repetition: Gives them their values in each step of the sum.
        row_weights: The functional sees the adjoints of these names times their weights.

    Attributes:
        degree: As a polynomial in the unknowns, or infinity.
        blocks: Those that it depends on.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Mapping[str, fem.Function],
        assembler: Assembler,
        repetition: Repetition,
        row_weights: Mapping[str, Array] | None = None,
    ) -> None:
        self._form = form = expanded(form)
        self.repetition, self._sources = repetition, repetition.sources
        self._assembler, self._row_weights = assembler, row_weights or {}
        self._functions = those_in(form, functions)
        unknowns = self._functions.values()
        self.degree = degree_in(form, unknowns)
        self.is_quadratic = self.degree <= 2
        self._gradients = {
            name: derivative_of(form, f, ufl.TestFunction(f.function_space))
            for name, f in self._functions.items()
        }
        self._hessians: dict[Key, ufl.Form] = {}
        contained = {name: those_in(g, self._functions) for name, g in self._gradients.items()}
        for (column, f), (row, _) in combinations_with_replacement(self._functions.items(), 2):
            if column in contained[row]:  # Of many states, most pairs never meet.
                second = derivative_of(self._gradients[row], f, ufl.TrialFunction(f.function_space))
                if not second.empty():
                    self._hessians[row, column] = second
        order, held = list(functions), {b for name in self._functions for b in self._sources(name)}
        self.blocks = [name for name in order if name in held]
        # For each block of the lower triangle, the pairs of Functions that add to it.
        self._pairs: dict[Key, list[Key]] = {}
        for pair in dict.fromkeys(pair for own in self._hessians for pair in (own, own[::-1])):
            for row, column in product(*map(self._sources, pair)):
                if order.index(row) >= order.index(column):
                    self._pairs.setdefault((row, column), []).append(pair)
        self._latest: dict[Any, tuple[BlockVector, Any]] = {}
        if self.is_quadratic:
            zeros = [f for name, f in self._functions.items() if repetition.is_linear(name)]
            self._value_at_zero = self._scalar(BlockVector(), at_zero(form, zeros))
            slopes = {name: at_zero(g, zeros) for name, g in self._gradients.items()}
            self._gradient_at_zero = BlockVector(
                {n: self._weighted(n, self._vector(BlockVector(), n, slopes)) for n in self.blocks}
            )
            self._constant_hessian = self.hessian(BlockVector())
            self._latest_gradient = (BlockVector(), BlockVector())
            self._latest_value: float | None = None

    def value(self, x: BlockVector, *, accurate: bool = False) -> float:
        """The functional. If `accurate`, free of the cancellation in its Taylor series."""
        if self.is_quadratic:
            slope = self._gradient_at_zero + self.gradient(x)
            if self._latest_value is None:  # A new gradient has cleared it.
                change = slope.dot(x, self._assembler.mesh.comm) / 2
                self._latest_value = self._value_at_zero + change
            value = self._latest_value
            if not accurate or abs(self._value_at_zero) < 100 * abs(value):
                return value
        return self._at(x, None, [self._form], lambda at: self._scalar(at, self._form))

    def gradient(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """The first derivatives, or only those by these blocks."""
        names = [name for name in self.blocks if rows is None or name in rows]
        if not self.is_quadratic:
            return BlockVector({name: self._first_derivative(x, name) for name in names})
        x = x.only(self.blocks)
        if not x.is_identical(self._latest_gradient[0]):
            self._latest_gradient = (x, self._gradient_at_zero + self._constant_hessian @ x)
            self._latest_value = None
        return self._latest_gradient[1].only(names)

    def hessian(self, x: BlockVector, keys: Collection[Key] | None = None) -> BlockMatrix:
        """The second derivatives, or only these blocks of the lower triangle and their mirrors."""
        matrix = BlockMatrix()
        for (row, column), block in self.lower_triangle(x, keys or self._pairs).items():
            matrix[row, column] = block
            if row != column:
                matrix[column, row] = block.T
        return matrix

    def gauss_newton(self, x: BlockVector) -> BlockMatrix:
        """The Hessian. A cost that is a form has no part to leave out."""
        return self.hessian(x)

    def lower_triangle(self, x: BlockVector, keys: Collection[Key]) -> BlockMatrix:
        """These blocks of the Hessian, without the ones that are zero."""
        wanted = (key for key in self._pairs if key in keys)
        return BlockMatrix({key: self._second_derivative(x, *key)[1] for key in wanted})

    def unweighted(self, x: BlockVector, row: str, column: str) -> Sparse | None:
        """One block of the lower triangle, without the row weights."""
        is_zero = (row, column) not in self._pairs
        return None if is_zero else self._second_derivative(x, row, column)[0]

    def is_constant(self, key: Key) -> bool:
        """Whether that block of the Hessian is the same everywhere."""
        return not any(contains(form, self._functions.values()) for form in self._forms_of(key))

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
        """The Hessian of the sum with these factors on its terms."""
        steps = [BlockMatrix() for _ in weights]
        for (row, column), form in self._hessians.items():
            blocks = self._each(x, form, self._assembler.matrix)
            for step, block, weight in zip(steps, blocks, weights, strict=True):
                if weight:
                    step[row, column] = block.times(weight)
                    step[column, row] = step[row, column].T
        return self.repetition.hessian(steps)

    def _first_derivative(self, x: BlockVector, name: str) -> Array:
        def assemble(at: BlockVector) -> Array:
            return self._weighted(name, self._vector(at, name, self._gradients))

        forms = [form for own, form in self._gradients.items() if name in self._sources(own)]
        return self._at(x, name, forms, assemble)

    def _second_derivative(self, x: BlockVector, row: str, column: str) -> tuple[Sparse, Sparse]:
        key, weights = (row, column), self._row_weights.get(row)

        def assemble(at: BlockVector) -> tuple[Sparse, Sparse]:
            block = self._matrix(at, key)
            return block, block if weights is None else block.scaled(weights)

        return self._at(x, key, self._forms_of(key), assemble)

    def _at[T](
        self, x: BlockVector, key: Any, forms: list[ufl.Form], assemble: Callable[[BlockVector], T]
    ) -> T:
        """What `assemble` gives for the blocks of x that the forms contain."""
        held = {f for form in forms for f in form.coefficients()}
        x = x.only(b for n, f in self._functions.items() if f in held for b in self._sources(n))
        if key not in self._latest or not x.is_identical(self._latest[key][0]):
            self._latest.pop(key, None)  # Its memory is needed.
            weighted = BlockVector({name: self._weighted(name, part) for name, part in x.items()})
            self._latest[key] = (x, assemble(weighted))
        result: T = self._latest[key][1]
        return result

    def _weighted(self, name: str, values: Array) -> Array:
        return values * self._row_weights[name] if name in self._row_weights else values

    def _forms_of(self, key: Key) -> list[ufl.Form]:
        pairs = self._pairs.get(key, ())
        return [self._hessians[pair if pair in self._hessians else pair[::-1]] for pair in pairs]

    def _scalar(self, x: BlockVector, form: ufl.Form) -> float:
        return sum(self._each(x, form, self._assembler.scalar))

    def _vector(self, x: BlockVector, block: str, forms: Mapping[str, ufl.Form]) -> Array:
        names = (name for name in forms if block in self._sources(name))
        vectors = {name: self._vectors(x, name, forms[name]) for name in names}
        return self.repetition.gradient(block, vectors)

    def _matrix(self, x: BlockVector, key: Key) -> Sparse:
        by_pair = {}
        for pair, form in zip(self._pairs[key], self._forms_of(key), strict=True):
            blocks = self._each(x, form, self._assembler.matrix)
            by_pair[pair] = [block if pair in self._hessians else block.T for block in blocks]
        return self.repetition.second_derivative(key, by_pair)

    def _vectors(self, x: BlockVector, name: str, form: ufl.Form) -> Iterator[Array]:
        space = self._functions[name].function_space
        return self._each(x, form, lambda form: self._assembler.vector(form, space))

    def _each[T](
        self, x: BlockVector, form: ufl.Form, assemble: Callable[[ufl.Form], T]
    ) -> Iterator[T]:
        """What `assemble` gives in each step. It runs only where something has changed."""

        def task(_: int, values: BlockVector) -> T:
            for name, part in values.items():
                numbering.write(self._functions[name], part)
            return assemble(form)

        names = [name for name, f in self._functions.items() if f in form.coefficients()]
        return self.repetition.each(x, names, task, form)
