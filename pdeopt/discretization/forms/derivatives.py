"""The gradient and the Hessian of one functional of the unknowns."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import ufl
from dolfinx import fem

from pdeopt.discretization.blocks import ADJOINT
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces import numbering
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import at_zero, contains, degree_in, derivative_of, expanded
from pdeopt.parallel import Array


class Derivatives:
    """UFL differentiates, and what does not depend on the unknowns is assembled once.

    All methods are collective, and may write their argument into the Functions.

    Args:
        functions: The unknowns by block name, with the adjoint last.
        row_weights: If given, the functional sees the adjoint times these.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Mapping[str, fem.Function],
        assembler: Assembler,
        row_weights: Array | None = None,
    ) -> None:
        self._form = form = expanded(form)
        self._assembler, self._row_weights = assembler, row_weights
        self._functions = {name: f for name, f in functions.items() if contains(form, [f])}
        unknowns = self._functions.values()
        self.is_quadratic = degree_in(form, unknowns) <= 2
        self._gradients = {
            name: derivative_of(form, f, ufl.TestFunction(f.function_space))
            for name, f in self._functions.items()
        }
        self._varying: dict[tuple[str, str], ufl.Form] = {}
        self._constant = BlockMatrix()
        for (column, f), (row, _) in combinations_with_replacement(self._functions.items(), 2):
            second = derivative_of(self._gradients[row], f, ufl.TrialFunction(f.function_space))
            if contains(second, unknowns):
                self._varying[row, column] = second
            elif not second.empty():
                self._constant[row, column] = assembler.matrix(second)
        self._constant_hessian = self._completed(self._constant)
        self._latest = (BlockVector(), self._constant)
        self._latest_gradient = (BlockVector(), BlockVector())
        if self.is_quadratic:
            self._value_at_zero = assembler.scalar(at_zero(form, unknowns))
            self._gradient_at_zero = self._assemble(
                {n: at_zero(g, unknowns) for n, g in self._gradients.items()}
            )

    def value(self, x: BlockVector, *, accurate: bool = False) -> float:
        """The functional. If `accurate`, free of the cancellation in its Taylor series."""
        if self.is_quadratic:
            slope = self._gradient_at_zero + self.gradient(x)
            value = self._value_at_zero + slope.dot(x, self._assembler.mesh.comm) / 2
            if not accurate or abs(self._value_at_zero) < 100 * abs(value):
                return value
        self._load(x)
        return self._assembler.scalar(self._form)

    def gradient(self, x: BlockVector) -> BlockVector:
        """The first derivatives."""
        x = x.only(self._functions)
        if not x.is_identical(self._latest_gradient[0]):
            if self.is_quadratic:
                gradient = self._gradient_at_zero + self._constant_hessian @ x
            else:
                self._load(x)
                gradient = self._assemble(self._gradients)
            self._latest_gradient = (x, gradient)
        return self._latest_gradient[1]

    def hessian(self, x: BlockVector) -> BlockMatrix:
        """The second derivatives."""
        return self._constant_hessian + self._completed(self._varying_blocks(x))

    def unweighted(self, x: BlockVector, row: str, column: str) -> Sparse | None:
        """One block of the lower triangle, without the row weights."""
        return (self._constant | self._varying_blocks(x)).get((row, column))

    def _varying_blocks(self, x: BlockVector) -> BlockMatrix:
        if not self._varying:
            return BlockMatrix()
        seen, blocks = self._latest
        x = x.only(self._functions)
        if not x.is_identical(seen):
            self._load(x)
            blocks = BlockMatrix(
                {key: self._assembler.matrix(form) for key, form in self._varying.items()}
            )
            self._latest = (x, blocks)
        return blocks

    def _completed(self, lower: BlockMatrix) -> BlockMatrix:
        """The symmetric matrix with this lower triangle, and with the row weights."""
        matrix = BlockMatrix()
        for (row, column), block in lower.items():
            if row == ADJOINT and self._row_weights is not None:
                block = block.scaled(self._row_weights)
            matrix[row, column] = block
            if row != column:
                matrix[column, row] = block.T
        return matrix

    def _assemble(self, forms: Mapping[str, ufl.Form]) -> BlockVector:
        vector = BlockVector(
            {
                n: self._assembler.vector(form, self._functions[n].function_space)
                for n, form in forms.items()
            }
        )
        return self._weighted(vector)

    def _load(self, x: BlockVector) -> None:
        x = self._weighted(x)
        for name, function in self._functions.items():
            numbering.write(function, x[name])

    def _weighted(self, x: BlockVector) -> BlockVector:
        if self._row_weights is None:
            return x
        return x.replacing({ADJOINT: x[ADJOINT] * self._row_weights})
