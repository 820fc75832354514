"""Matrices that DOLFINx alone makes on one rank: the operators, and basis functions at points.

Each element compiles one expression. Every nonlinear term, cost and constraint is then arithmetic.
"""

from functools import cache
from types import SimpleNamespace

import basix
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

from tests.combinations import meshes, physics
from tests.combinations.physics import Sample


@cache
def reference_points(cell, degree):
    """The points of each kind in the reference cell, the weights, and each facet's tangents."""
    kind = basix.CellType[cell]
    vertices = basix.geometry(kind)
    inside, weights = basix.make_quadrature(kind, degree)
    facets = [vertices[facet] for facet in basix.topology(kind)[-2]]
    tangents = [facet[1 : vertices.shape[1]] - facet[0] for facet in facets]
    if cell == "interval":
        on_facet, facet_weights = np.zeros((1, 0)), np.ones(1)
    else:
        facet_kind = basix.cell.subentity_types(kind)[-2][0]
        on_facet, facet_weights = basix.make_quadrature(facet_kind, degree)
    on_facets = np.vstack([f[0] + on_facet @ t for f, t in zip(facets, tangents, strict=True)])
    points = {
        "cells": inside,
        "facets": on_facets,
        "vertices": vertices,
        "centres": vertices.mean(axis=0, keepdims=True),
    }
    return points, weights, facet_weights, tangents


def _volume(tangents):
    return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))


class Quadrature:
    """A serial mesh with sets of points. A set is a mask over the cells and the reference points.

    Attributes:
        weights: For each region that is integrated over.
    """

    def __init__(self, structure, corners):
        cell = meshes.cell_name(structure)
        self.mesh = meshes.mesh_from(structure, corners, MPI.COMM_SELF)
        points, weights, facet_weights, tangents = reference_points(
            cell, physics.quadrature_degree(structure)
        )
        self.points = np.vstack(list(points.values()))
        kinds = np.repeat(list(points), [len(group) for group in points.values()])
        corners = meshes.corners_of(self.mesh)
        x = meshes.mapped(cell, corners, self.points)[..., 0]
        self.sets = {kind: np.broadcast_to(kinds == kind, x.shape) for kind in points}
        # The centre decides, because some rules have points on a cell's edges.
        self.sets["part"] = self.sets["cells"] & (x[:, kinds == "centres"] > 0.5)
        self.sets["right"] = self.sets["facets"] & (x > 1 - 1e-9)

        dim = self.mesh.topology.dim
        edges = meshes.mapped(cell, corners, np.eye(dim)) - corners[:, :1]
        every = np.zeros(x.shape)
        every[:, kinds == "cells"] = np.outer(_volume(edges), weights)
        every[:, kinds == "facets"] = np.hstack(
            [np.outer(_volume(along @ edges), facet_weights) for along in tangents]
        )
        self.weights = {region: every[self.sets[region]] for region in ("cells", "part", "right")}


class Basis:
    """The basis functions of one field, at the points of a `Quadrature`."""

    def __init__(self, quadrature, field):
        self._quadrature, mesh = quadrature, quadrature.mesh
        self.space = space = fem.functionspace(mesh, physics.element_of(field, mesh))
        block = space.dofmap.index_map_bs
        self.size = space.dofmap.index_map.size_local * block
        v = ufl.TestFunction(space)
        self.width = int(np.prod(v.ufl_shape))
        parts = list(v) if v.ufl_shape else [v]
        if field.element in ("Lagrange", "DG") and field.degree:
            parts += [part.dx(j) for part in parts for j in range(mesh.geometry.dim)]
        expression = fem.Expression(ufl.as_vector(parts), quadrature.points, comm=mesh.comm)
        nodes = space.dofmap.list
        self.cell_dofs = (block * nodes[..., None] + np.arange(block)).reshape(len(nodes), -1)
        values = expression.eval(mesh, np.arange(len(nodes), dtype=np.int32))
        self._values = values.reshape(len(nodes), len(quadrature.points), len(parts), -1)
        self._samples = {}

    def at(self, where):
        """A matrix for each component and derivative, with a row for each point of the set."""
        if where not in self._samples:
            cells, points = np.nonzero(self._quadrature.sets[where])
            values, dofs = self._values[cells, points], self.cell_dofs[cells]
            rows = np.broadcast_to(np.arange(len(cells))[:, None], dofs.shape)
            matrices = []
            for part in values.swapaxes(0, 1):
                kept = abs(part) > 1e-14 * abs(values).max()
                entries = (part[kept], (rows[kept], dofs[kept]))
                matrices.append(sparse.csr_array(entries, shape=(len(cells), self.size)))
            self._samples[where] = Sample(matrices[: self.width], matrices[self.width :])
        return self._samples[where]

    def at_points(self, points):
        """A dense matrix for each component, at points anywhere in the mesh."""
        mesh, function = self.space.mesh, fem.Function(self.space)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
        near = geometry.compute_collisions_points(tree, points)
        found = geometry.compute_colliding_cells(mesh, near, points)
        cells = found.array[found.offsets[:-1]]
        matrices = np.zeros((self.width, len(points), self.size))
        for dof in np.unique(self.cell_dofs[cells]):
            function.x.array[:] = np.arange(self.size) == dof
            matrices[..., dof] = function.eval(points, cells).T
        return matrices

    def nodes(self):
        return self.space.tabulate_dof_coordinates()

    def integrals(self, region):
        """∫φ for each dof, summed over the components."""
        return sum(self._quadrature.weights[region] @ part for part in self.at(region).value)

    def mass(self):
        weights = sparse.diags_array(self._quadrature.weights["cells"])
        return sum(part.T @ weights @ part for part in self.at("cells").value)

    def dofs_from(self, values):
        """The L² projection of values at the cells' points, with the cells in the given order."""
        values = values[self.space.mesh.topology.original_cell_index].reshape(-1, self.width)
        weighted = self._quadrature.weights["cells"] * values.T
        moments = sum(w @ part for w, part in zip(weighted, self.at("cells").value, strict=True))
        return spsolve(self.mass().tocsc(), moments)


class Numbers:
    """The basis of a Constant with two entries."""

    size = width = 2

    def __init__(self, quadrature):
        self._quadrature = quadrature

    def at(self, where):
        count = self._quadrature.sets[where].sum()
        return Sample([sparse.csr_array(np.tile(row, (count, 1))) for row in np.eye(2)])

    def integrals(self, region):
        return np.full(2, self._quadrature.weights[region].sum())


def operator_matrix(case, bases):
    """The linear operator of all fields together."""
    mesh, spaces = bases[0].space.mesh, [basis.space for basis in bases]
    c = SimpleNamespace(
        **{name: fem.Constant(mesh, float(value)) for name, value in case.numbers.items()}
    )
    fields, tests = [fem.Function(V) for V in spaces], [ufl.TestFunction(V) for V in spaces]
    rule = {"domain": mesh, "degree": physics.quadrature_degree(case.structure)}
    left = ufl.ds(meshes.LEFT, subdomain_data=meshes.side_tags(mesh), **rule)
    measures = (ufl.dx(**rule), left, ufl.dS(**rule))
    forms = physics.linear_operator(case.structure.family, c, fields, tests, *measures)

    def block(form, field):
        form = ufl.algorithms.expand_derivatives(ufl.derivative(form, field))
        if form.empty():
            return None
        matrix = assemble_matrix(fem.form(form))
        matrix.assemble()
        entries = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)
        matrix.destroy()
        return entries

    return sparse.block_array([[block(form, y) for y in fields] for form in forms], format="csr")
