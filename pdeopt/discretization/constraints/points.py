"""The points at which a constraint holds, and expressions sampled there."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.points.mapping import PointMap
from pdeopt.discretization.points.sampling import CellPoints
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import Selection
from pdeopt.domain.domain import owned_cell_count
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.model.expressions import (
    at_zero,
    components_of,
    expanded,
    is_uniform,
    with_branches_apart,
)
from pdeopt.parallel import Array, Indices, Mask


class ConstraintPoints:
    """The selected dofs of a space that has one component for each of a constraint's values.

    All methods are collective. Arrays have an entry for each owned dof, selected or not.

    Attributes:
        width: The number of values at each point.
        selected: Where the constraint holds.
    """

    def __init__(
        self, assembler: Assembler, space: fem.FunctionSpace, selection: Selection, allowed: Mask
    ) -> None:
        self.space, self.width = space, space.dofmap.index_map_bs
        self._assembler = assembler
        self._selection = selection
        self._parts = numbering.nodal_components(space, "A constraint")
        self._points = self._parts[0].points
        self._dofs = np.concatenate([selection.dofs(part) for part in self._parts])
        hits = numbering.sum_at_owners(space, self._dofs, np.ones(len(self._dofs)))
        self.selected: Mask = (hits > 0) & allowed

    def largest(self, expression: Any, sign: int) -> Array:
        """The largest value of sign × expression in the cells around each point. NaN gives +∞."""
        if is_uniform(expression):
            values = self._assembler.evaluate(
                expression, self._points[:1], np.zeros(1, int)
            ).ravel()
            samples = np.tile(values, len(self.selected) // len(values))
            return np.where(np.isnan(samples), np.inf, sign * samples)
        cells, nodes = self._selection.cells, self._selection.nodes
        values = self._assembler.evaluate(expression, self._points, cells)[..., 0][nodes]
        samples = np.broadcast_to(values, (len(values), len(self._parts))).T.ravel()
        samples = np.where(np.isnan(samples), np.inf, sign * samples)
        return numbering.max_at_owners(self.space, self._dofs, samples)

    def linearize(
        self, expression: Any, unknowns: Mapping[str, fem.Function]
    ) -> tuple[dict[str, Sparse], Array]:
        """The matrices G and the offset with which an affine expression is G x + offset.

        The expression must have one value at each point, whichever cell it is taken from.
        """
        mesh = self.space.mesh
        for name, function in unknowns.items():
            if expression is function and function.function_space is self.space:
                ones = self.selected.astype(float)
                return {name: Diagonal(mesh.comm, ones)}, 0 * ones
        rows, cells, nodes = self._in_cells()
        offset = np.zeros(len(self.selected))

        for name, function in unknowns.items():
            if (chosen := components_of(expression, function)) and self._shares_nodes(
                function, chosen
            ):
                parts = numbering.nodal_components(function.function_space, "A constraint", chosen)
                dofs = np.column_stack([part.cell_dofs[cells, nodes] for part in parts])[..., None]
                return {name: self._matrix(function, rows, dofs, np.ones(dofs.shape))}, offset

        def sample(what: Any) -> Array:
            unique, position = np.unique(cells, return_inverse=True)
            return self._assembler.evaluate(what, self._points, unique)[position, nodes]

        gradient = {}
        for name, function in unknowns.items():
            space = function.function_space
            derivative = expanded(ufl.derivative(expression, function, ufl.TestFunction(space)))
            if ufl.algorithms.extract_arguments(derivative):
                dofs = numbering.dofs_in_cells(space, cells)[:, None]
                gradient[name] = self._matrix(
                    function, rows, dofs, sample(with_branches_apart(derivative))
                )
        offset[rows] = sample(at_zero(expanded(expression), unknowns.values()))[..., 0]
        return gradient, offset

    def mapping(self, expression: Any, unknowns: Mapping[str, fem.Function]) -> PointMap:
        """The values of an expression that is not affine."""
        rows, cells, nodes = self._in_cells()
        points = CellPoints(self.space.mesh, cells, self._points[nodes])
        return PointMap(expression, unknowns, points, rows, len(self.selected))

    def _in_cells(self) -> tuple[Indices, Indices, Indices]:
        """For each selected point, the dofs of its values, a cell, and its node in that cell."""
        owned = owned_cell_count(self.space.mesh)
        found = numbering.one_cell_each(self._parts[0], owned, len(self.selected))
        first, cells, nodes = (array[self.selected[found[0]]] for array in found)
        return first[:, None] + np.arange(len(self._parts)), cells, nodes

    def _shares_nodes(self, function: fem.Function, chosen: list[int]) -> bool:
        parts = numbering.components(function.function_space)
        return all((part := parts[k]) and part.element == self._parts[0].element for k in chosen)

    def _matrix(
        self, function: fem.Function, rows: Indices, dofs: Indices, values: Array
    ) -> Sparse:
        space = function.function_space
        numbers = numbering.global_numbers(space.dofmap.index_map, space.dofmap.index_map_bs)
        i, j, entries = np.broadcast_arrays(rows[..., None], numbers[dofs], values)
        # A basis function that vanishes at a point is tabulated as a rounding error.
        kept = ~(np.abs(entries) <= 1e-14 * np.abs(entries).max(axis=-1, keepdims=True))
        shape = (len(self.selected), numbering.global_size(space))
        matrix = scipy.sparse.csr_array((entries[kept], (i[kept], j[kept])), shape=shape)
        return Sparse.from_rows(space.mesh.comm, matrix, numbering.owned_size(space))
