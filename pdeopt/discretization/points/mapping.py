"""An expression's values at points as a function of the unknowns, with two derivatives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import Zero

from pdeopt.discretization.points.formula import Formula, differentiated, evaluated
from pdeopt.discretization.points.sampling import CellPoints
from pdeopt.discretization.spaces import numbering
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import degree_in, expanded
from pdeopt.parallel import Array, Indices

# Every rank looks for all points, and one of them holds the basis of each point's cell.
_BYTES_A_POINT_AND_RANK, _BYTES_A_POINT_AND_DOF = 40, 24


@dataclass(frozen=True)
class _Argument:
    """A component of an unknown or of its gradient, and its basis at the points."""

    block: str
    symbol: Any
    basis: Array


class PointMap:
    """φ(z(x)) at each point, where z is linear in the unknowns. The solvers' `Nonlinear`.

    All methods are collective, and may write their argument into the Functions.

    Args:
        rows: For each point, where its values go in this rank's array.
        size: The length of that array, whose other entries are zero.
    """

    def __init__(
        self,
        expression: Any,
        unknowns: Mapping[str, fem.Function],
        points: CellPoints,
        rows: Indices,
        size: int,
    ) -> None:
        expression = expanded(expression)
        self.is_affine = degree_in(expression, unknowns.values()) <= 1
        self._comm, self._points, self._rows, self._size = points.mesh.comm, points, rows, size
        formula = Formula(expression, points.mesh)
        self._components, blocks = formula.components, {f: name for name, f in unknowns.items()}
        self._arguments: list[_Argument] = []
        self._data: dict[Any, Array] = {}
        for field, symbols in formula.symbols.items():
            if block := blocks.get(next(iter(extract_coefficients(field)), None)):
                pairs = zip(symbols, points.basis(field), strict=True)
                self._arguments += [_Argument(block, z, _cleaned(basis)) for z, basis in pairs]
            else:
                self._data |= zip(symbols, points.values(field), strict=True)
        slopes = [_derivatives(self._components, z) for z in self._arguments]
        self._slopes = [(z, s) for z, s in zip(self._arguments, slopes, strict=True) if s]
        self._functions = {z.block: unknowns[z.block] for z in self._arguments}
        self._dofs = {
            name: numbering.dofs_in_cells(function.function_space, points.cells)
            for name, function in self._functions.items()
        }

    def value(self, x: BlockVector) -> Array:
        """The expression's values."""
        values = np.zeros(self._size)
        values[self._rows] = evaluated(self._components, self._symbols(x), len(self._points))
        return values

    def derivative(self, x: BlockVector) -> dict[str, Sparse]:
        """The derivative of the values, by block."""
        symbols = self._symbols(x)
        factors = (evaluated(slopes, symbols, len(self._points)) for _, slopes in self._slopes)
        entries = (
            f[..., None] * z.basis[:, None] for f, (z, _) in zip(factors, self._slopes, strict=True)
        )
        return self._summed(entries)

    def pattern(self) -> dict[str, Sparse]:
        """Matrices with an entry wherever the derivative may have one."""
        width = np.ones((len(self._components), 1))
        return self._summed(np.abs(z.basis[:, None]) * width for z, _ in self._slopes)

    def curvature(self, x: BlockVector, multiplier: Array) -> BlockMatrix:
        """The Hessian of multiplier · value."""
        symbols, count, hessian = self._symbols(x), len(self._points), BlockMatrix()
        upper: dict[tuple[str, str], Array] = {}
        for first, second, formulas in self._second_derivatives:
            weights = (evaluated(formulas, symbols, count) * multiplier[self._rows]).sum(axis=1)
            weights *= 0.5 if first is second else 1.0  # The transpose adds the other half.
            entries = (weights[:, None] * first.basis)[:, :, None] * second.basis[:, None]
            key = (first.block, second.block)
            upper[key] = upper.get(key, 0.0) + entries
        for (row, column), sums in upper.items():
            # Each point's small matrix is added to the rows' owners by a product.
            numbers = np.arange(self._dofs[row].size).reshape(self._dofs[row].shape)
            gather = self._matrix(
                row, numbers, np.eye(self._dofs[row].shape[1])[None], numbers.size
            )
            block = gather.T @ self._matrix(column, numbers, sums, numbers.size)
            hessian = hessian + {(row, column): block} + {(column, row): block.T}
        return hessian

    @cached_property
    def _second_derivatives(self) -> list[tuple[_Argument, _Argument, list[Any]]]:
        pairs = combinations_with_replacement(self._slopes, 2)
        found = [(a, b, _derivatives(slopes, b)) for (a, slopes), (b, _) in pairs]
        return [(a, b, formulas) for a, b, formulas in found if formulas]

    def _symbols(self, x: BlockVector) -> dict[Any, Array]:
        local = {
            name: numbering.write(function, x[name]).x.array[self._dofs[name]]
            for name, function in self._functions.items()
        }
        values = {z.symbol: np.einsum("pk,pk->p", z.basis, local[z.block]) for z in self._arguments}
        return self._data | values

    def _summed(self, entries: Iterator[Array]) -> dict[str, Sparse]:
        sums: dict[str, Array] = {}
        for (z, _), own in zip(self._slopes, entries, strict=True):
            sums[z.block] = sums.get(z.block, 0.0) + own
        return {n: self._matrix(n, self._rows, own, self._size) for n, own in sums.items()}

    def _matrix(self, block: str, rows: Indices, entries: Array, size: int) -> Sparse:
        """The matrix with these entries, which have the shape (points, rows, cell's dofs)."""
        space = self._functions[block].function_space
        numbers = numbering.global_numbers(space.dofmap.index_map, space.dofmap.index_map_bs)
        i, j, entries = np.broadcast_arrays(
            rows[..., None], numbers[self._dofs[block]][:, None], entries
        )
        kept, shape = entries != 0, (size, numbering.global_size(space))
        matrix = scipy.sparse.csr_array((entries[kept], (i[kept], j[kept])), shape=shape)
        return Sparse.from_rows(self._comm, matrix, numbering.owned_size(space))


def bytes_to_sample(expression: Any, points: int, ranks: int) -> float:
    """A low estimate, over all ranks, of what locating the points and one evaluation take."""
    dofs = max((f.ufl_element().dim for f in extract_coefficients(expression)), default=0)
    return float(points * (_BYTES_A_POINT_AND_RANK * ranks + _BYTES_A_POINT_AND_DOF * dofs))


def _cleaned(basis: Array) -> Array:
    """Without the rounding errors at a point on an edge, whose signs would look like curvature."""
    return basis * (np.abs(basis) > 1e-13 * np.abs(basis).max(axis=1, keepdims=True))


def _derivatives(formulas: list[Any], argument: _Argument) -> list[Any]:
    """Each formula's derivative, or none if all vanish."""
    found = [differentiated(formula, argument.symbol) for formula in formulas]
    return [] if all(isinstance(formula, Zero) for formula in found) else found
