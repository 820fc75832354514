"""The fields within a function space."""

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.solvers.fields import Split


def split_into_fields(space: fem.FunctionSpace) -> Split | None:
    """By the parts of a mixed space and the components of a vector, or None if there is one field.

    A Constant's entries are no components: nothing says that they are alike.
    """
    labels = np.zeros(numbering.owned_size(space), np.int32)
    vectors: list[int] = []

    def add(part: fem.FunctionSpace) -> None:
        element = part.ufl_element()
        if element.is_mixed:
            for k in range(element.num_sub_elements):
                add(part.sub(k))
            return
        dofs, width = numbering.dofs_in_cells(part, slice(None)), element.block_size
        first = len(vectors)
        for k in range(width):
            own = dofs[:, k::width]
            labels[own[own < len(labels)]] = first + k
            vectors.append(first + k if element.is_real else first)

    element = space.ufl_element()
    if element.is_mixed:
        add(space)
    elif (width := space.dofmap.index_map_bs) > 1:
        labels[:] = np.arange(len(labels)) % width
        vectors += range(width) if element.is_real else [0] * width
    return Split(labels, np.array(vectors)) if len(vectors) > 1 else None
