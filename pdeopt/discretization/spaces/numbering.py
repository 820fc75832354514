"""Function spaces seen as scalar components and as arrays of owned dofs."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Indices, Mask


@dataclass(frozen=True)
class Component:
    """One scalar component of a space whose dofs are values at points.

    Attributes:
        element: The scalar UFL element.
        cell_dofs: For each cell, ghosts too, its dofs' positions in a Function's array.
    """

    element: Any
    cell_dofs: Indices

    @property
    def points(self) -> Array:
        """The dofs' points in the reference cell."""
        if self.element.is_quadrature:
            return np.asarray(self.element.custom_quadrature()[0])
        return np.asarray(self.element.basix_element.points)


def components(space: fem.FunctionSpace) -> list[Component | None]:
    """The space's scalar components, with None for those that have no point values as dofs."""
    element = space.ufl_element()
    if element.is_mixed:
        return [part for i in range(element.num_sub_elements) for part in components(space.sub(i))]
    scalar = element.sub_elements[0] if element.sub_elements else element
    is_nodal = scalar.is_quadrature or (
        scalar.map_type == basix.MapType.identity and scalar.basix_element.interpolation_is_identity
    )
    if not is_nodal or element.is_symmetric:
        return [None] * int(np.prod(space.value_shape))
    dofs, size = space.dofmap.list, element.block_size
    if space.dofmap.bs == size:
        return [Component(scalar, dofs if size == 1 else size * dofs + k) for k in range(size)]
    return [Component(scalar, dofs[:, k::size]) for k in range(size)]


def nodal_components(
    space: fem.FunctionSpace, role: str, chosen: list[int] | None = None
) -> list[Component]:
    """All or the chosen components, which must have point values as dofs."""
    parts = components(space)
    wanted = parts if chosen is None else [parts[k] for k in chosen]
    nodal = [part for part in wanted if part is not None]
    if len(nodal) < len(wanted):
        raise ProblemError(f"{role} needs an element whose dofs are point values, like Lagrange.")
    return nodal


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of this rank's own dofs."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def global_size(space: fem.FunctionSpace) -> int:
    """The number of dofs on all ranks."""
    return int(space.dofmap.index_map.size_global * space.dofmap.index_map_bs)


def global_numbers(index_map: Any, block_size: int) -> Indices:
    """The global number of each local dof, ghosts too."""
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return np.asarray(block_size * nodes[:, None] + np.arange(block_size)).ravel()


def dofs_in_cells(space: fem.FunctionSpace, cells: Indices | slice) -> Indices:
    """For each of the cells, the positions of all its dofs in a Function's array."""
    nodes, width = space.dofmap.list[cells], space.dofmap.bs
    dofs = width * nodes[:, :, None] + np.arange(width)
    return np.asarray(dofs).reshape(len(nodes), width * nodes.shape[1])


def read(function: fem.Function) -> Array:
    """A copy of the owned values."""
    return np.array(function.x.array[: owned_size(function.function_space)])


def numbers_of(function: fem.Function) -> list[float]:
    """The values of a function in a real space, on every rank. Collective."""
    return np.concatenate(function.function_space.mesh.comm.allgather(read(function))).tolist()


def write(function: fem.Function, values: Array | Mask) -> fem.Function:
    """Set the owned values and update the ghosts. Collective."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def sum_at_owners(space: fem.FunctionSpace, dofs: Indices, values: Array) -> Array:
    """For each owned dof, the sum of the values that all ranks give for it. Collective."""
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[:] = np.bincount(dofs, values, minlength=len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    return np.array(vector.array[: owned_size(space)])


def max_at_owners(space: fem.FunctionSpace, dofs: Indices, values: Array) -> Array:
    """For each owned dof, the largest value that any rank gives for it, or -∞. Collective."""
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[:] = -np.inf
    np.maximum.at(vector.array, dofs, values)
    vector.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
    return np.array(vector.array[: owned_size(space)])


def one_cell_each(part: Component, cells: int, dofs: int) -> tuple[Indices, Indices, Indices]:
    """The component's dofs below `dofs`, each with one of the first `cells` and its node there."""
    places = np.full(max(dofs, part.cell_dofs.max(initial=-1) + 1), -1)
    listed = part.cell_dofs[:cells].ravel()
    places[listed] = np.arange(len(listed))
    found = np.flatnonzero(places[:dofs] >= 0)
    return found, *np.divmod(places[found], part.cell_dofs.shape[1])
