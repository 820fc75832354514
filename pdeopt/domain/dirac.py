"""Evaluation at a point, written as an integral."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import geometry
from dolfinx.mesh import Mesh

from pdeopt.errors import ProblemError


class Probes(list[tuple[int, npt.NDArray[np.int32]]]):
    """The cell of each point, as the subdomain data that all of a mesh's points share."""

    def ufl_id(self) -> int:
        """UFL's handle on subdomain data."""
        return id(self)

    def measure(self, mesh: Mesh, point: npt.ArrayLike) -> ufl.Measure:
        """The measure that integrates f to f(point). Collective."""
        dim = mesh.geometry.dim
        given = np.atleast_1d(np.asarray(point, dtype=float))
        if given.shape not in ((dim,), (3,)):
            raise ProblemError(f"A point of this domain has {dim} coordinates, unlike {point!r}.")
        x = np.zeros((1, 3))
        x[0, :dim] = given[:dim]
        owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=0.0, entities=owned)
        candidates = geometry.compute_collisions_points(tree, x)
        cells = geometry.compute_colliding_cells(mesh, candidates, x).array[:1]
        reference = None
        if len(cells):
            nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[0]], :dim]
            reference = mesh.geometry.cmaps[0].pull_back(x[:, :dim], nodes)
        found = [
            (rank, X) for rank, X in enumerate(mesh.comm.allgather(reference)) if X is not None
        ]
        if not found:
            raise ProblemError(f"The point {point!r} lies outside the mesh.")
        owner, reference = found[0]
        self.append((len(self), np.array(cells if owner == mesh.comm.rank else [], dtype=np.int32)))
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": reference,
            "quadrature_weights": np.ones(1),
        }
        return _PointMeasure("dx", mesh, len(self) - 1, rule, self)


class _PointMeasure(ufl.Measure):
    """A one-point rule in one cell, without the cell's volume."""

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return super().__rmul__(integrand / abs(ufl.JacobianDeterminant(self.ufl_domain())))
