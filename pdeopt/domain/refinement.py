"""Uniform refinement of any cell type, with the parent of each cell.

DOLFINx's own routines take simplices only or give no parents. Here the fine nodes are the dofs of
a Lagrange space of twice the geometry's degree, which numbers them across ranks for free.
"""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, la
from dolfinx.mesh import Mesh, MeshTags, create_mesh, meshtags

from pdeopt.domain import subdivision
from pdeopt.parallel import Indices, count, offset

_EQUISPACED = basix.LagrangeVariant.equispaced


@dataclass(frozen=True)
class Refinement:
    """A mesh and its refinement. Children stay on their parent's rank.

    Attributes:
        parent: For each owned fine cell, the coarse cell that it lies in.
        shape: For each owned fine cell, its row in `subdivision.child_shapes`.
    """

    coarse: Mesh
    fine: Mesh
    parent: Indices
    shape: Indices

    def inherit(self, tags: MeshTags | None) -> MeshTags | None:
        """The fine mesh's version of cell or facet tags. Collective."""
        if tags is None:
            return None
        fine: Indices
        coarse: Indices
        if tags.dim == self.coarse.topology.dim:
            fine, coarse = np.arange(len(self.parent)), self.parent
        else:
            local = subdivision.parent_facets(self.coarse.basix_cell())[self.shape]
            cells, facets = np.nonzero(local >= 0)
            fine = _cell_facets(self.fine)[cells, facets]
            coarse = _cell_facets(self.coarse)[self.parent[cells], local[cells, facets]]

        # Column 0 counts the ranks that know an entity's tag and column 1 sums what they know,
        # because any one of the ranks that share an entity may be alone in seeing it.
        marks = la.vector(self.coarse.topology.index_map(tags.dim), 2)
        _share(marks, tags.indices, np.column_stack([np.ones(len(tags.values)), tags.values]))
        inherited = la.vector(self.fine.topology.index_map(tags.dim), 2)
        _share(inherited, fine, marks.array.reshape(-1, 2)[coarse])
        seen, sums = inherited.array.reshape(-1, 2).T
        entities = np.flatnonzero(seen).astype(np.int32)
        values = np.rint(sums[entities] / seen[entities]).astype(np.int32)
        return meshtags(self.fine, tags.dim, entities, values)


def refine(mesh: Mesh) -> Refinement:
    """Halve every edge. Collective."""
    cell = mesh.basix_cell()
    degree = mesh.geometry.cmaps[0].degree
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.dofmaps[0][:owned, : len(basix.geometry(cell))]
    shapes = subdivision.choose_children(cell, mesh.geometry.x[corners])
    parent = np.repeat(np.arange(owned), shapes.shape[1])
    shape = shapes.ravel()

    geometry = basix.ufl.element("P", cell, degree, _EQUISPACED, shape=(mesh.geometry.dim,))
    nodes = fem.functionspace(mesh, basix.ufl.element("P", cell, 2 * degree, _EQUISPACED))
    wanted = subdivision.in_parent(cell, np.asarray(geometry.basix_element.points))
    offsets = wanted[:, :, None, :] - nodes.element.interpolation_points
    child_nodes = np.abs(offsets).sum(axis=-1).argmin(axis=-1)

    numbering = nodes.dofmap.index_map
    local = nodes.dofmap.list[parent[:, None], child_nodes[shape]]
    cells = numbering.local_to_global(local.ravel()).reshape(local.shape)
    points = nodes.tabulate_dof_coordinates()[: numbering.size_local, : mesh.geometry.dim]

    partitioner = None
    if mesh.comm.size > 1:
        ranks = _destinations(mesh, parent, shape)
        partitioner = lambda *_: ranks._cpp_object  # noqa: E731
    fine = create_mesh(mesh.comm, cells, ufl.Mesh(geometry), points, partitioner)
    order = fine.topology.original_cell_index[: len(cells)] - offset(mesh.comm, len(cells))
    return Refinement(mesh, fine, parent[order], shape[order])


def _destinations(mesh: Mesh, parent: Indices, shape: Indices) -> graph.AdjacencyList:
    """Each child's ranks: this one, then those that need it as a ghost, if the mesh has ghosts."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    children = np.arange(len(parent))
    cells, ranks = children, np.full(len(parent), mesh.comm.rank)
    if count(mesh.comm, cell_map.num_ghosts):
        facets = _cell_facets(mesh)
        across = np.full(facets.max(initial=-1) + 1, -1)
        across[facets[cell_map.size_local :]] = cell_map.owners[:, None]
        local = subdivision.parent_facets(mesh.basix_cell())[shape]
        neighbour = np.where(local >= 0, across[facets[parent[:, None], local]], -1)
        child, side = np.nonzero(neighbour >= 0)
        ghosts = np.unique(np.column_stack([child, neighbour[child, side]]), axis=0)
        cells, ranks = np.append(cells, ghosts[:, 0]), np.append(ranks, ghosts[:, 1])
    order = np.argsort(cells, kind="stable")
    offsets = np.searchsorted(cells[order], np.arange(len(parent) + 1))
    return graph.adjacencylist(ranks[order].astype(np.int32), offsets.astype(np.int32))


def _cell_facets(mesh: Mesh) -> Indices:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(mesh.basix_cell())[-2])
    return np.asarray(mesh.topology.connectivity(dim, dim - 1).array).reshape(-1, per_cell)


def _share(vector: la.Vector, entities: Indices, rows: np.ndarray) -> None:
    vector.array.reshape(-1, 2)[entities] = rows
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
