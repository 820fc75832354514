"""The dof points that an `on=` argument selects."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from pdeopt.discretization.spaces.numbering import Component, components, one_cell_each, owned_size
from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of, owned_cell_count
from pdeopt.domain.subdivision import mapped
from pdeopt.domain.tags import as_list
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together
from pdeopt.model.conditions import Where
from pdeopt.parallel import Array, Indices, Mask, count


@dataclass(frozen=True)
class Selection:
    """Some nodes of some cells. A cell may be listed more than once.

    Attributes:
        nodes: For each listed cell, which of its nodes are selected.
    """

    cells: Indices
    nodes: Mask
    on_facets: bool = False

    def dofs(self, part: Component) -> Indices:
        """The selected nodes' dofs, cell by cell."""
        return part.cell_dofs[self.cells][self.nodes]


def select(domain: Domain, part: Component, on: Where, *, prefer_facets: bool) -> Selection:
    """The nodes in tagged cells or on tagged facets, or those that a function marks. Collective.

    A label that both cells and facets carry means the facets if `prefer_facets`, else the cells.
    """
    mesh = domain.mesh
    if on is None or callable(on):
        cells = np.arange(owned_cell_count(mesh))
        return _marked(mesh, part, _whole_cells(part, cells), on)
    cell_tags, facet_tags = cell_tags_of(domain), facet_tags_of(domain)
    selections = []
    for label in as_list(on):
        if label in facet_tags.groups and (prefer_facets or label not in cell_tags.groups):
            selections.append(_on_facets(mesh, part, facet_tags.entities(label)))
        elif label in cell_tags.groups:
            selections.append(_whole_cells(part, cell_tags.entities(label)))
        else:
            listings = f"{cell_tags.listing()} {facet_tags.listing()}"
            raise ProblemError(f"The mesh has no tag {label!r}. {listings}")
    cells = np.concatenate([selection.cells for selection in selections])
    nodes = np.concatenate([selection.nodes for selection in selections])
    return Selection(cells, nodes, all(selection.on_facets for selection in selections))


def select_boundary(domain: Domain, part: Component, on: Where) -> Selection:
    """Like `select`, but None and a function choose among the boundary's nodes. Collective."""
    if on is None or callable(on):
        boundary = _on_facets(domain.mesh, part, exterior_facet_indices(domain.mesh.topology))
        return _marked(domain.mesh, part, boundary, on)
    return select(domain, part, on, prefer_facets=True)


def coordinates(mesh: Mesh, part: Component, cells: Indices) -> Array:
    """The component's points in these cells, with shape (cells, nodes, 3)."""
    return mapped(mesh, part.points, mesh.geometry.x[mesh.geometry.dofmaps[0][cells]])


def dof_coordinates(space: fem.FunctionSpace) -> Array:
    """The point of each owned dof, or the origin if it has none, with shape (dofs, 3)."""
    x = np.zeros((owned_size(space), 3))
    for part in filter(None, components(space)):
        dofs, cells, nodes = one_cell_each(part, owned_cell_count(space.mesh), len(x))
        x[dofs] = coordinates(space.mesh, part, cells)[np.arange(len(cells)), nodes]
    return x


def locate_largest(space: fem.FunctionSpace, amounts: Array) -> tuple[float, str]:
    """The largest of the amounts, one for each owned dof, and its place in words. Collective."""
    mesh, dof = space.mesh, int(np.argmax(amounts)) if len(amounts) else -1
    found = (float(np.max(amounts, initial=-np.inf)), "")
    for part in filter(None, components(space)):
        cells, nodes = np.nonzero(part.cell_dofs == dof)
        if len(cells):
            point = coordinates(mesh, part, cells[:1])[0, nodes[0], : mesh.geometry.dim]
            found = (found[0], f"({', '.join(f'{value:.4g}' for value in point)})")
    return max(mesh.comm.allgather(found))


def _whole_cells(part: Component, cells: Indices) -> Selection:
    return Selection(cells, np.ones((len(cells), part.cell_dofs.shape[1]), dtype=bool))


def _on_facets(mesh: Mesh, part: Component, facets: Indices) -> Selection:
    dim = mesh.topology.dim
    neighbours = mesh.topology.connectivity(dim - 1, dim)
    first, last = neighbours.offsets[facets], neighbours.offsets[facets + 1] - 1
    cells = neighbours.array[np.concatenate([first, last[last > first]])]
    facets = np.concatenate([facets, facets[last > first]])
    table = facet_nodes(mesh.basix_cell(), part)
    cell_facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(table))
    return Selection(
        cells, table[(cell_facets[cells] == facets[:, None]).argmax(axis=1)], on_facets=True
    )


def facet_nodes(cell: basix.CellType, part: Component) -> Mask:
    """For each reference facet, the nodes on it; all nodes if it has none, as for DG0."""
    linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, part.points)[
        0, ..., 0
    ]
    table = np.array([np.isclose(linear[:, f].sum(axis=1), 1) for f in basix.topology(cell)[-2]])
    return np.asarray(table | ~table.any(axis=1, keepdims=True))


def _marked(mesh: Mesh, part: Component, candidates: Selection, locator: Any) -> Selection:
    if locator is None:
        return candidates
    if isinstance(locator, fem.Function) or hasattr(locator, "ufl_operands"):
        raise ProblemError("on= takes a tag or a Python function of points, not a UFL expression.")
    points = coordinates(mesh, part, candidates.cells)[candidates.nodes]
    nodes = candidates.nodes.copy()
    with failing_together(mesh.comm):
        nodes[candidates.nodes] = locator(points.T)
    if not count(mesh.comm, nodes):
        raise ProblemError(
            "The function given as on= marks no dof point. It gets an array of shape (3, n); "
            "compare coordinates with numpy.isclose."
        )
    used = nodes.any(axis=1)
    return Selection(candidates.cells[used], nodes[used], candidates.on_facets)
