"""Fields and basis functions at points that are given by their cells."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from pdeopt.discretization.points.formula import Formula, differentiated, evaluated
from pdeopt.discretization.spaces.numbering import dofs_in_cells
from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Indices


class CellPoints:
    """Points on this rank. A field is one of those of a `Formula`.

    Args:
        cells: Of each point.
        reference: Each point's place in the reference cell.
    """

    def __init__(self, mesh: Mesh, cells: Indices, reference: Array) -> None:
        self.mesh, self.cells, self._reference = mesh, cells, np.ascontiguousarray(reference)

    def __len__(self) -> int:
        return len(self.cells)

    def values(self, field: Any) -> Array:
        """The field's values, of shape (components, points)."""
        if isinstance(field, fem.Constant):
            return np.reshape(field.value, (-1, 1))
        if functions := extract_coefficients(field):
            dofs = dofs_in_cells(functions[0].function_space, self.cells)
            return np.asarray(
                np.einsum("cpk,pk->cp", self.basis(field), functions[0].x.array[dofs])
            )
        formula = Formula(_pulled_back(field), self.mesh)
        return evaluated(formula.components, self._geometry(formula), len(self)).T

    def basis(self, field: Any) -> Array:
        """A function's field for each of its basis functions: (components, points, cell's dofs)."""
        space = extract_coefficients(field)[0].function_space
        formula = Formula(_pulled_back(field), self.mesh)
        geometry = self._geometry(formula)
        basis = np.zeros((len(formula.components), len(self), space.element.space_dimension))
        for part, symbols in formula.symbols.items():
            if not extract_coefficients(part):
                continue
            for symbol, index in zip(symbols, np.ndindex(part.ufl_shape), strict=True):
                factors = [differentiated(component, symbol) for component in formula.components]
                dofs, table = self._tabulated(space.ufl_element(), index)
                basis[:, :, dofs] += evaluated(factors, geometry, len(self)).T[..., None] * table
        if space.element.needs_dof_transformations:
            _orient(basis, space, _orientations(self.mesh)[self.cells])
        return basis

    def _geometry(self, formula: Formula) -> dict[Any, Array]:
        """The values of the symbols for the coordinates and their derivatives."""
        geometry, values = self.mesh.geometry, {}
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        for part, symbols in formula.symbols.items():
            if extract_coefficients(part):
                continue
            terminal = part
            while terminal.ufl_operands:
                (terminal,) = terminal.ufl_operands
            if not isinstance(terminal, classes.SpatialCoordinate):
                raise ProblemError(
                    f"UFL's {type(terminal).__name__} cannot be evaluated at points."
                )
            for symbol, index in zip(symbols, np.ndindex(part.ufl_shape), strict=True):
                nodes = geometry.x[geometry.dofmaps[0][self.cells], index[0]]
                values[symbol] = np.einsum("pk,pk->p", self._tabulated(element, index)[1], nodes)
        return values

    def _tabulated(self, element: Any, index: tuple[int, ...]) -> tuple[slice, Array]:
        """The dofs and basis of a reference component, which directions follow in the index."""
        shape, dimension = element.reference_value_shape, self.mesh.topology.dim
        flat = int(np.ravel_multi_index(index[: len(shape)], shape)) if shape else 0
        scalar, first, stride = element.get_component_element(flat)
        if scalar.is_quadrature:
            raise ProblemError("A function of a quadrature space has no values at other points.")
        orders = np.bincount(index[len(shape) :], minlength=dimension).tolist()
        # Basix takes no empty array.
        points = self._reference if len(self) else np.zeros((1, dimension))
        table = scalar.tabulate(sum(orders), points)[basix.index(*orders), : len(self)]
        return slice(first, first + stride * table.shape[1], stride), table


def _orientations(mesh: Mesh) -> Indices:
    """For each cell, how its edges and faces are turned. Collective."""
    topology: Any = mesh.topology
    if hasattr(topology, "create_cell_permutations"):  # DOLFINx 0.12 has split this off.
        topology.create_cell_permutations()
    else:
        topology.create_entity_permutations()
    return np.asarray(topology.get_cell_permutation_info())


def _orient(basis: Array, space: fem.FunctionSpace, orientations: Indices) -> None:
    """Turn the reference cell's basis into that of each point's cell, in place.

    It goes part by part, since DOLFINx crashes on a mixed element.
    """
    if not (space.element.needs_dof_transformations and basis.size):
        return
    if not space.num_sub_spaces:
        turned = np.ascontiguousarray(basis)
        for component in turned:
            space.element.T_apply(component.reshape(-1), orientations, 1)
        basis[...] = turned
        return
    first, count, is_mixed = 0, space.num_sub_spaces, space.ufl_element().is_mixed
    for index, part in enumerate(map(space.sub, range(count))):
        last = first + part.element.space_dimension
        dofs = slice(first, last) if is_mixed else slice(index, None, count)
        _orient(basis[..., dofs], part, orientations)
        first = last


def _pulled_back(field: Any) -> Any:
    """The field in terms of the reference cell, as the form compiler would have it."""
    field = apply_function_pullbacks(field)
    for _ in range(3):  # Each derivative brings geometry that is to be lowered and differentiated.
        field = apply_geometry_lowering(apply_derivatives(field))
    return apply_derivatives(field)
