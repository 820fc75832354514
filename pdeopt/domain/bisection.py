"""Local refinement of simplices, by DOLFINx's version of Plaza's algorithm."""

import basix
import numpy as np
from dolfinx import mesh as meshes

from pdeopt.domain.refinement import Refinement
from pdeopt.errors import MeshError
from pdeopt.parallel import Indices, offset


def check_bisectable(mesh: meshes.Mesh) -> None:
    """Raise unless the mesh can be refined locally."""
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        raise MeshError(
            "Adaptive refinement needs intervals, triangles or tetrahedra of first order. "
            "Use such a mesh, or refine uniformly."
        )


def bisect(mesh: meshes.Mesh, cells: Indices) -> Refinement:
    """Halve the longest edge of these cells, and as many others as conformity needs. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim, 1)
    ends = np.array(basix.topology(mesh.basix_cell())[1])
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    lengths = np.linalg.norm(vertices[:, ends[:, 0]] - vertices[:, ends[:, 1]], axis=2)
    edges = mesh.topology.connectivity(dim, 1).array.reshape(-1, len(ends))
    edges = np.unique(edges[cells, lengths.argmax(axis=1)])
    fine, parent, _ = meshes.refine(mesh, edges, option=meshes.RefinementOption.parent_cell)
    owned = fine.topology.index_map(dim).size_local
    # The parents come in the order in which the children were made.
    parent = parent[fine.topology.original_cell_index[:owned] - offset(mesh.comm, owned)]

    outer = mesh.geometry.x[mesh.geometry.dofmaps[0][parent]]
    inner = fine.geometry.x[fine.geometry.dofmaps[0][:owned]] - outer[:, :1]
    spans = outer[:, 1:] - outer[:, :1]
    reference = np.linalg.solve(spans @ spans.mT, spans @ inner.mT).mT
    # Each vertex of a child is a vertex of its parent, or halfway between two.
    halves = np.rint(2 * reference).reshape(owned, (dim + 1) * dim)
    digits = 3 ** np.arange(halves.shape[1])
    codes = halves.astype(np.int64) @ digits
    # All ranks share one table, since children may move.
    kinds = np.unique(np.concatenate(mesh.comm.allgather(np.unique(codes))))
    shapes = (kinds[:, None] // digits % 3).reshape(-1, dim + 1, dim) / 2
    return Refinement(mesh, fine, parent, np.searchsorted(kinds, codes), shapes)
