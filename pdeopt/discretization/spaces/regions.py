"""The dof points that an `on=` argument selects."""

from dataclasses import dataclass
from typing import Any, cast

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from pdeopt.discretization.spaces.numbering import Component, components, one_cell_each, owned_size
from pdeopt.domain.domain import (
    Domain,
    cell_tags_of,
    facet_tags_of,
    owned_cell_count,
    point_sets_of,
)
from pdeopt.domain.refinement import cell_entities
from pdeopt.domain.subdivision import mapped
from pdeopt.domain.tags import Labels, as_list
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together, on_each
from pdeopt.model.conditions import Where
from pdeopt.parallel import Array, Indices, Mask, count, differ_between_ranks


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
    """The nodes that carry tags, lie at given points, or that a function marks. Collective.

    A label that cells share with facets or points means the cells, unless `prefer_facets`.
    """
    mesh = domain.mesh
    if on is None or callable(on):
        cells = np.arange(owned_cell_count(mesh))
        return _marked(mesh, part, _whole_cells(part, cells), on)
    if is_coordinates(on):
        return _at_points(mesh, part, on)
    if isinstance(on, list | tuple) and any(isinstance(x, float) for x in on):
        raise ProblemError(f"on= takes tags or a list of points. For one point, write [{on!r}].")
    cell_tags, facet_tags = cell_tags_of(domain), facet_tags_of(domain)
    selections = []
    for label in as_list(cast(Labels, on)):
        sets = [tags for tags in point_sets_of(domain) if label in tags.groups]
        if label in cell_tags.groups and not (
            prefer_facets and (sets or label in facet_tags.groups)
        ):
            selections.append(_whole_cells(part, cell_tags.entities(label)))
        elif sets:
            selections += [_on_entities(mesh, part, x.dim, x.entities(label)) for x in sets]
        elif label in facet_tags.groups:
            selections.append(_on_facets(mesh, part, facet_tags.entities(label)))
        else:
            raise ProblemError(f"The mesh has no tag {label!r}. {_listing(domain)}")
    cells = np.concatenate([selection.cells for selection in selections])
    nodes = np.concatenate([selection.nodes for selection in selections])
    return Selection(cells, nodes, all(selection.on_facets for selection in selections))


def is_coordinates(on: Any) -> bool:
    """Whether `on=` lists points rather than tags."""
    sequences = (list, tuple, np.ndarray)
    return isinstance(on, sequences) and any(isinstance(row, sequences) for row in on)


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


def _listing(domain: Domain) -> str:
    sets = dict.fromkeys(repr(label) for tags in point_sets_of(domain) for label in tags.groups)
    points = f" Its sets of points are {', '.join(sets)}." if sets else ""
    return f"{cell_tags_of(domain).listing()} {facet_tags_of(domain).listing()}{points}"


def _as_points(given: Any, dim: int) -> Array:
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] not in ((dim,), (3,)) or not np.isfinite(points).all():
        raise ProblemError(f"on= takes points with {dim} coordinates each, unlike {given!r}.")
    return points


def _at_points(mesh: Mesh, part: Component, given: Any) -> Selection:
    # Imported here, so that other programs do not wait for it.
    from scipy.spatial import KDTree

    dim = mesh.geometry.dim
    points = on_each(mesh.comm, lambda: _as_points(given, dim))
    points = np.unique(points[:, :dim], axis=0)
    if differ_between_ranks(mesh.comm, points):
        raise ProblemError("The points in on= differ between the ranks. Pass all on each.")
    cells = np.arange(owned_cell_count(mesh), dtype=np.int32)
    distances, nearest = KDTree(points).query(coordinates(mesh, part, cells)[..., :dim])
    nodes = distances <= 1e-4 * mesh.h(mesh.topology.dim, cells)[:, None]
    hits = mesh.comm.allreduce(np.bincount(nearest[nodes], minlength=len(points)))
    if not hits.all():
        raise ProblemError(
            f"The point {tuple(points[hits.argmin()].tolist())} in on= is no dof point. "
            "Choose a node of the coarsest mesh."
        )
    used = nodes.any(axis=1)
    return Selection(cells[used], nodes[used])


def _on_entities(mesh: Mesh, part: Component, dim: int, entities: Indices) -> Selection:
    cells, local = np.nonzero(np.isin(cell_entities(mesh, dim), entities))
    return Selection(cells, facet_nodes(mesh.basix_cell(), part, dim)[local])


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


def facet_nodes(cell: basix.CellType, part: Component, dim: int = -2) -> Mask:
    """For each reference facet, the nodes on it; all nodes if it has none, as for DG0.

    With `dim`, the same for the entities of that dimension.
    """
    linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, part.points)[
        0, ..., 0
    ]
    table = np.array([np.isclose(linear[:, f].sum(axis=1), 1) for f in basix.topology(cell)[dim]])
    return np.asarray(table | ~table.any(axis=1, keepdims=True))


def marks(locator: Any, x: Array) -> Mask:
    """Which of the points, of shape (3, n), a user's function marks. It may fail on one rank."""
    answer, size = locator(x), x.shape[1]
    try:
        values = np.asarray(answer)
    except ValueError:  # Its rows differ in length.
        values = np.empty((0, 0))
    if values.shape not in ((), (size,)):
        fault = f"an array of shape {values.shape} for {size} points"
    elif values.dtype != bool and not np.isin(values, (0, 1)).all():
        fault = "None" if answer is None else "other values"
    else:
        return np.broadcast_to(values, size).astype(bool)
    raise ProblemError(
        f"The function given as on= must return True or False for each point, but returns {fault}. "
        "It gets an array of shape (3, n): write, for example, lambda x: x[0] > 0.5."
    )


def _marked(mesh: Mesh, part: Component, candidates: Selection, locator: Any) -> Selection:
    if locator is None:
        return candidates
    if isinstance(locator, fem.Function) or hasattr(locator, "ufl_operands"):
        raise ProblemError("on= takes a tag or a Python function of points, not a UFL expression.")
    points = coordinates(mesh, part, candidates.cells)[candidates.nodes]
    nodes = candidates.nodes.copy()
    with failing_together(mesh.comm):
        nodes[candidates.nodes] = marks(locator, points.T)
    if not count(mesh.comm, nodes):
        raise ProblemError(
            "The function given as on= marks no dof point. It gets an array of shape (3, n); "
            "compare coordinates with numpy.isclose."
        )
    used = nodes.any(axis=1)
    return Selection(candidates.cells[used], nodes[used], candidates.on_facets)
