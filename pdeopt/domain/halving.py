"""Uniform refinement of any cell type, with the parent of each cell.

DOLFINx's own routines take simplices only or give no parents. Here the fine nodes are the dofs of
a Lagrange space of twice the geometry's degree, which numbers them across ranks for free.
"""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, graph
from dolfinx.mesh import Mesh

from pdeopt.domain import subdivision
from pdeopt.domain.building import build_mesh
from pdeopt.domain.partitioning import destinations
from pdeopt.domain.refinement import Refinement, cell_facets
from pdeopt.parallel import Indices, count, offset

_EQUISPACED = basix.LagrangeVariant.equispaced


def halve(mesh: Mesh) -> Refinement:
    """Halve every edge. Collective."""
    cell = mesh.basix_cell()
    degree = mesh.geometry.cmaps[0].degree
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.dofmaps[0][:owned, : len(basix.geometry(cell))]
    children = subdivision.choose_children(cell, mesh.geometry.x[corners])
    parent = np.repeat(np.arange(owned, dtype=np.int32), children.shape[1])
    shape, shapes = children.ravel().astype(np.int8), subdivision.child_shapes(cell)

    geometry = basix.ufl.element("P", cell, degree, _EQUISPACED, shape=(mesh.geometry.dim,))
    nodes = fem.functionspace(mesh, basix.ufl.element("P", cell, 2 * degree, _EQUISPACED))
    wanted = subdivision.in_parent(cell, shapes, np.asarray(geometry.basix_element.points))
    offsets = wanted[:, :, None, :] - nodes.element.interpolation_points
    child_nodes = np.abs(offsets).sum(axis=-1).argmin(axis=-1)

    numbering = nodes.dofmap.index_map
    local = nodes.dofmap.list[parent[:, None], child_nodes[shape]]
    cells = numbering.local_to_global(local.ravel()).reshape(local.shape)
    points = np.empty((numbering.size_local + numbering.num_ghosts, mesh.geometry.dim))
    points[nodes.dofmap.list] = subdivision.mapped(
        mesh, nodes.element.interpolation_points, mesh.geometry.x[mesh.geometry.dofmaps[0]]
    )[..., : mesh.geometry.dim]
    points = points[: numbering.size_local]

    ranks = _destinations(mesh, parent, shape) if mesh.comm.size > 1 else None
    fine = build_mesh(mesh.comm, cells, geometry, points, ranks)
    order = fine.topology.original_cell_index[: len(cells)] - offset(mesh.comm, len(cells))
    return Refinement(mesh, fine, parent[order], shape[order], shapes)


def _destinations(mesh: Mesh, parent: Indices, shape: Indices) -> graph.AdjacencyList:
    """Each child's ranks: this one, then those that need it as a ghost, if the mesh has ghosts."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    ghosts = np.empty((0, 2), int)
    if count(mesh.comm, cell_map.num_ghosts):
        facets = cell_facets(mesh)
        across = np.full(facets.max(initial=-1) + 1, -1)
        across[facets[cell_map.size_local :]] = cell_map.owners[:, None]
        cell = mesh.basix_cell()
        local = subdivision.parent_facets(cell, subdivision.child_shapes(cell))[shape]
        neighbour = np.where(local >= 0, across[facets[parent[:, None], local]], -1)
        child, side = np.nonzero(neighbour >= 0)
        ghosts = np.unique(np.column_stack([child, neighbour[child, side]]), axis=0)
    return destinations(np.full(len(parent), mesh.comm.rank), ghosts)
