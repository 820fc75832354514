"""The cells or facets on which a field has a meaning, worked out from the dofs that count."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from pdeopt.discretization.spaces import numbering, regions
from pdeopt.output.field import Field
from pdeopt.output.pictures.simplices import Entities, facets_in_cells, subdivided
from pdeopt.parallel import Array, Indices, Mask, count


def is_pointwise(field: Field) -> bool:
    """Whether the field is an active set or a multiplier, of which every single node matters."""
    return field.is_indicator or field.name.startswith("multiplier")


class Support:
    """Where one of `Field.parts()` lives. Everything here is collective.

    Attributes:
        nodes: For each node, ghosts too, whether it counts.
    """

    def __init__(self, field: Field, part: numbering.Component) -> None:
        self._field, self._part = field, part
        self._space = field.function.function_space
        self._mesh, self._cell_nodes = self._space.mesh, part.cell_dofs
        self._values: Array = field.function.x.array.reshape(-1, self._space.dofmap.index_map_bs)
        self.nodes = np.ones(len(self._values), dtype=bool)
        if field.support is not None:
            self.nodes = self._with_ghosts(field.support)

    @cached_property
    def cells(self) -> Mask:
        """For each cell, whether the field has a meaning in it."""
        if not count(self._mesh.comm, ~self.nodes):
            return np.ones(len(self._cell_nodes), dtype=bool)
        inside = self.nodes[self._cell_nodes].all(axis=1)
        if not is_pointwise(self._field):
            return inside
        # A bound on the state omits the Dirichlet nodes, which should not leave a blank rim.
        if not count(self._mesh.comm, ~(self.nodes | self._on(self._exterior))):
            return np.ones(len(self._cell_nodes), dtype=bool)
        # A bound on a line or a point fills no cell, but must show where it is active.
        stray = self._values.any(axis=1) & self.nodes & ~self._in_cells(inside)
        return inside | stray[self._cell_nodes].any(axis=1)

    @cached_property
    def facets(self) -> Entities:
        """The facets on which the field lives: exterior ones where these explain its support."""
        outer = self._exterior[self._has_all(self._exterior, self.nodes)]
        if self._part.element.dim == 1:
            outer = self._without_corner_strays(outer)
        unexplained = self.nodes & ~self._on(outer)
        if not count(self._mesh.comm, unexplained):
            return outer
        owned = self._mesh.topology.index_map(outer.dim).size_local
        every = facets_in_cells(self._mesh, np.arange(owned))
        inner = every[self._has_all(every, self.nodes) & ~self._has_all(every, ~unexplained)]
        cells, numbers = np.r_[outer.cells, inner.cells], np.r_[outer.numbers, inner.numbers]
        return Entities(outer.dim, cells, numbers)

    @cached_property
    def _exterior(self) -> Entities:
        return facets_in_cells(self._mesh, exterior_facet_indices(self._mesh.topology))

    @cached_property
    def _facet_nodes(self) -> Mask:
        return regions.facet_nodes(self._mesh.basix_cell(), self._part)

    def _has_all(self, facets: Entities, marked: Mask) -> Mask:
        elsewhere = ~self._facet_nodes[facets.numbers]
        return (marked[self._cell_nodes[facets.cells]] | elsewhere).all(axis=1)

    def _on(self, facets: Entities) -> Mask:
        return self._marking(self._cell_nodes[facets.cells][self._facet_nodes[facets.numbers]])

    def _in_cells(self, cells: Mask) -> Mask:
        return self._marking(self._cell_nodes[cells].ravel())

    def _marking(self, nodes: Indices) -> Mask:
        """The nodes that any rank lists."""
        dofs = self._values.shape[1] * nodes
        return self._with_ghosts(numbering.sum_at_owners(self._space, dofs, np.ones(len(dofs))) > 0)

    def _with_ghosts(self, owned_dofs: Mask) -> Mask:
        function = numbering.write(fem.Function(self._space), owned_dofs)
        return function.x.array.reshape(self._values.shape).any(axis=1)

    def _without_corner_strays(self, facets: Entities) -> Entities:
        """Keep only a corner cell's facets that are in line with other cells' facets, if any are.

        A cell's single value does not tell on which of its exterior facets it acts.
        """
        facets = facets[np.argsort(facets.numbers, kind="stable")]  # The order of `subdivided`.
        triangles = subdivided(self._mesh, facets, 1)
        stride = max(len(triangles.cells) // max(len(facets), 1), 1)
        corners = triangles.points[::stride]
        normals = np.zeros((len(facets), 3))
        if facets.dim > 0:
            second = corners[:, 2] - corners[:, 0] if facets.dim == 2 else [0.0, 0.0, 1.0]
            normals = np.cross(corners[:, 1] - corners[:, 0], second)
            inside = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][facets.cells]].mean(
                axis=1
            )
            outwards = np.sign(np.sum(normals * (corners[:, 0] - inside), axis=1))
            normals *= (outwards / np.linalg.norm(normals, axis=1))[:, None]
        directions = np.rint(100 * normals + 100) @ [1, 201, 201**2]
        is_alone = np.bincount(facets.cells)[facets.cells] == 1
        certain = np.concatenate(self._mesh.comm.allgather(np.unique(directions[is_alone])))
        in_line = np.isin(directions, certain)
        return facets[in_line | ~np.isin(facets.cells, facets.cells[in_line])]
