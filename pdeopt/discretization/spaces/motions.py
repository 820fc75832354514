"""Constants and rigid motions: the functions that an elliptic operator may not feel."""

from itertools import combinations

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import dof_coordinates
from pdeopt.parallel import Array, largest, mean


def constants_and_rotations(space: fem.FunctionSpace) -> list[Array]:
    """A constant in each component, and the rotations of each vector field. Collective."""
    size, dimension = numbering.owned_size(space), space.mesh.geometry.dim
    masks = [np.zeros(size) for _ in numbering.components(space)]
    for mask, part in zip(masks, numbering.components(space), strict=True):
        if part is not None:
            mask[part.cell_dofs[part.cell_dofs < size]] = 1.0
    element, first, rotations = space.ufl_element(), 0, []
    fields = element.sub_elements if element.is_mixed else [element]
    for field in fields:
        if field.reference_value_shape == (dimension,) and dimension > 1:
            x = centred(space)
            for i, j in combinations(range(dimension), 2):
                rotations.append(x[:, i] * masks[first + j] - x[:, j] * masks[first + i])
        first += field.reference_value_size
    return [*masks, *rotations]


def centred(space: fem.FunctionSpace) -> Array:
    """The owned dofs' points, moved and scaled to lie around the origin. Collective."""
    comm, x = space.mesh.comm, dof_coordinates(space)
    x = x - [mean(comm, column) for column in x.T]
    return x / (largest(comm, x) or 1.0)
