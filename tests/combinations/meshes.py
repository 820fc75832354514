"""Tiny graded meshes, and their copies on one rank.

A mesh travels as its `corners`: the coordinates of each cell's vertices, in the cell's own order.
A copy thus has the same quadrature points.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt

LEFT, RIGHT, PART = 1, 2, 3


def cell_name(structure):
    return "triangle" if structure.cell == "surface" else structure.cell


def first_corners(case):
    """The case's coarsest mesh. Its cells are affine, and none crosses x = 1/2."""
    rng, cell, comm = case.random("mesh"), case.structure.cell, MPI.COMM_SELF
    is_small = case.workflow == "nested" or case.structure.family == "flow"
    kind = meshes.to_type(cell_name(case.structure))
    if cell == "interval":
        mesh = meshes.create_unit_interval(comm, 2 * int(rng.integers(3, 9)))
    elif cell in ("tetrahedron", "hexahedron"):
        mesh = meshes.create_unit_cube(comm, 2, *((1, 1) if is_small else (2, 2)), kind)
    else:
        mesh = meshes.create_unit_square(comm, 2 if is_small else 4, int(rng.integers(2, 5)), kind)
    x = corners_of(mesh)
    x += rng.uniform(-0.1, 0.1, 3) * np.sin(2 * np.pi * x).round(12)
    if cell == "surface":
        x[..., 2] = 0.4 * np.sin(2 * x[..., 0] + 1) * np.cos(2 * x[..., 1])
    return x


def first_domain(case, comm):
    mesh = mesh_from(case.structure, first_corners(case), comm)
    dim = mesh.topology.dim
    part = meshes.locate_entities(mesh, dim, lambda x: x[0] > 0.5 - 1e-9)
    cell_tags = meshes.meshtags(mesh, dim, np.sort(part), PART)
    return pdeopt.Domain(mesh, cell_tags, side_tags(mesh))


def side_tags(mesh):
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = np.sort(meshes.locate_entities(mesh, dim, lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9))
    x = meshes.compute_midpoints(mesh, dim, facets)[:, 0]
    on_side = abs(x - 0.5) > 0.5 - 1e-9
    tags = np.where(x < 0.5, LEFT, RIGHT).astype(np.int32)
    return meshes.meshtags(mesh, dim, facets[on_side], tags[on_side])


def mesh_from(structure, corners, comm):
    flat, name = corners.reshape(-1, 3), cell_name(structure)
    _, first, nodes = np.unique(flat.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    dim = 3 if structure.cell == "surface" else meshes.cell_dim(meshes.to_type(name))
    cells, points = nodes.reshape(len(corners), -1), flat[first, :dim]
    if comm.rank:
        cells, points = cells[:0], points[:0]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
    partitioner = None
    if comm.size > 1:  # ParMETIS fails on very few cells.
        ghosts = meshes.GhostMode.shared_facet
        partitioner = meshes.create_cell_partitioner(graph.partitioner_scotch(), ghosts, 2)
    return meshes.create_mesh(comm, cells, geometry, np.ascontiguousarray(points), partitioner)


def corners_of(mesh):
    """Those of this rank's own cells."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]]


def all_corners(mesh):
    """Collective."""
    return np.concatenate(mesh.comm.allgather(corners_of(mesh)))


def mapped(cell, corners, points):
    """Reference points in each cell."""
    hats = basix.ufl.element("Lagrange", cell, 1).tabulate(0, points)[0]
    return np.einsum("pv,cvx->cpx", hats, corners)


def sensors(case):
    """Points inside cells, where even a field that jumps has one value."""
    rng, corners = case.random("sensors"), first_corners(case)
    cells = corners[rng.integers(len(corners), size=7)]
    return np.einsum("cv,cvx->cx", rng.dirichlet(np.full(cells.shape[1], 2.0), len(cells)), cells)


def bounded_nodes(case):
    """Two nodes that all levels have, away from the clamped side."""
    nodes = first_corners(case).reshape(-1, 3)
    nodes = nodes[np.unique(nodes.round(9), axis=0, return_index=True)[1]]
    return case.random("nodes").choice(nodes[nodes[:, 0] > 0.2], 2, replace=False)
