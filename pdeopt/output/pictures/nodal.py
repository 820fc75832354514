"""A Lagrange field's values at any points of any cells."""

import numpy as np

from pdeopt.discretization.spaces import numbering, regions
from pdeopt.output.field import Field
from pdeopt.output.pictures.support import Support
from pdeopt.parallel import Array, Indices, Mask


def scalar_values(field: Field, values: Array) -> Array:
    """One number from the components on the last axis: the magnitude, or whether any is active."""
    if values.shape[-1] == 1:
        return values[..., 0]
    return values.max(axis=-1) if field.is_indicator else np.linalg.norm(values, axis=-1)


class Nodal:
    """One of `Field.parts()`. Creating it is collective.

    Attributes:
        element: The scalar element.
        values: With shape (nodes, components), ghosts too.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        self._space = space = field.function.function_space
        self._mesh = space.mesh
        self._cell_nodes: Indices = space.dofmap.list
        self._part = numbering.Component(
            numbering.nodal_components(space, "A picture")[0].element, self._cell_nodes
        )
        self.element = self._part.element
        self.values: Array = field.function.x.array.reshape(-1, space.dofmap.index_map_bs)
        self.support = Support(field, self._part)

    def at(self, cells: Indices, basis: Array) -> Array:
        """The values, with shape (points, components), given each point's cell and basis there."""
        nodes = self._cell_nodes.take(cells, axis=0)
        if self.field.is_indicator:
            # An active set has no values between nodes. Each node gets the area where it prevails.
            return self.values[nodes[np.arange(len(nodes)), basis.argmax(axis=1)]]
        return np.einsum("pn,pnc->pc", basis, self.values.take(nodes, axis=0))

    def points(self, chosen: Mask) -> tuple[Array, Array]:
        """The places and scalar values of the chosen nodes that this rank owns and that count."""
        owned = self._space.dofmap.index_map.size_local
        nodes, cells, places = numbering.one_cell_each(self._part, len(self._cell_nodes), owned)
        kept = (chosen & self.support.nodes)[nodes]
        nodes, cells, places = nodes[kept], cells[kept], places[kept]
        points = np.empty((len(nodes), 3))
        for place in range(self.element.dim):
            here = places == place
            points[here] = regions.coordinates(self._mesh, self._part, cells[here])[:, place]
        return points, scalar_values(self.field, self.values[nodes])
