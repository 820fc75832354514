"""The gradient and the Hessian of one functional of the unknowns."""

from collections.abc import Callable, Collection, Mapping
from itertools import combinations_with_replacement
from typing import Any

import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces import numbering
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import at_zero, contains, degree_in, derivative_of, expanded
from pdeopt.parallel import Array

type Key = tuple[str, str]


class Derivatives:
    """UFL differentiates, and each block is assembled anew only if an unknown in it has changed.

    All methods are collective, and may write their argument into the Functions.

    Args:
        functions: The unknowns by block name, with the adjoints last.
        row_weights: The functional sees the adjoints of these names times their weights.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Mapping[str, fem.Function],
        assembler: Assembler,
        row_weights: Mapping[str, Array] | None = None,
    ) -> None:
        self._form = form = expanded(form)
        self._assembler, self._row_weights = assembler, row_weights or {}
        self._functions = {name: f for name, f in functions.items() if contains(form, [f])}
        unknowns = self._functions.values()
        self.is_quadratic = degree_in(form, unknowns) <= 2
        self._gradients = {
            name: derivative_of(form, f, ufl.TestFunction(f.function_space))
            for name, f in self._functions.items()
        }
        self._hessians: dict[Key, ufl.Form] = {}
        for (column, f), (row, _) in combinations_with_replacement(self._functions.items(), 2):
            second = derivative_of(self._gradients[row], f, ufl.TrialFunction(f.function_space))
            if not second.empty():
                self._hessians[row, column] = second
        self._latest: dict[int, tuple[BlockVector, Any]] = {}
        if self.is_quadratic:
            self._value_at_zero = assembler.scalar(at_zero(form, unknowns))
            self._gradient_at_zero = BlockVector(
                {n: self._vector(n, at_zero(g, unknowns)) for n, g in self._gradients.items()}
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
        return self._at(x, self._form, lambda: self._assembler.scalar(self._form))

    def gradient(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """The first derivatives, or only those by these blocks."""
        names = [name for name in self._gradients if rows is None or name in rows]
        if not self.is_quadratic:
            return BlockVector({name: self._first_derivative(x, name) for name in names})
        x = x.only(self._functions)
        if not x.is_identical(self._latest_gradient[0]):
            self._latest_gradient = (x, self._gradient_at_zero + self._constant_hessian @ x)
            self._latest_value = None
        return self._latest_gradient[1].only(names)

    def hessian(self, x: BlockVector, keys: Collection[Key] | None = None) -> BlockMatrix:
        """The second derivatives, or only these blocks of the lower triangle and their mirrors."""
        matrix = BlockMatrix()
        for (row, column), block in self.lower_triangle(x, keys or self._hessians).items():
            matrix[row, column] = block
            if row != column:
                matrix[column, row] = block.T
        return matrix

    def lower_triangle(self, x: BlockVector, keys: Collection[Key]) -> BlockMatrix:
        """Those of these blocks of the Hessian that are not zero."""
        wanted = (key for key in self._hessians if key in keys)
        return BlockMatrix({key: self._second_derivative(x, *key)[1] for key in wanted})

    def unweighted(self, x: BlockVector, row: str, column: str) -> Sparse | None:
        """One block of the lower triangle, without the row weights."""
        is_zero = (row, column) not in self._hessians
        return None if is_zero else self._second_derivative(x, row, column)[0]

    def is_constant(self, key: Key) -> bool:
        """Whether that block of the Hessian is the same everywhere."""
        return not contains(self._hessians.get(key, ufl.zero()), self._functions.values())

    def _first_derivative(self, x: BlockVector, name: str) -> Array:
        form = self._gradients[name]
        return self._at(x, form, lambda: self._vector(name, form))

    def _second_derivative(self, x: BlockVector, row: str, column: str) -> tuple[Sparse, Sparse]:
        form, weights = self._hessians[row, column], self._row_weights.get(row)

        def assemble() -> tuple[Sparse, Sparse]:
            block = self._assembler.matrix(form)
            return block, block if weights is None else block.scaled(weights)

        return self._at(x, form, assemble)

    def _vector(self, name: str, form: ufl.Form) -> Array:
        return self._weighted(
            name, self._assembler.vector(form, self._functions[name].function_space)
        )

    def _at[T](self, x: BlockVector, form: ufl.Form, assemble: Callable[[], T]) -> T:
        """What `assemble` gives with x in the form's Functions."""
        x = x.only(name for name, f in self._functions.items() if f in form.coefficients())
        if id(form) not in self._latest or not x.is_identical(self._latest[id(form)][0]):
            for name, values in x.items():
                numbering.write(self._functions[name], self._weighted(name, values))
            self._latest[id(form)] = (x, assemble())
        result: T = self._latest[id(form)][1]
        return result

    def _weighted(self, name: str, values: Array) -> Array:
        return values * self._row_weights[name] if name in self._row_weights else values
