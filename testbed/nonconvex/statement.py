"""A problem in P1 functions on the unit square, as UFL forms and as a program for CasADi.

Its formulas take the module `m` that has exp, sqrt and the like. Terms with a gradient use the
midpoint rule, and all others the vertex rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import casadi
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from mpi4py import MPI

SIDES = {"left": (0, 0.0), "right": (0, 1.0), "bottom": (1, 0.0), "top": (1, 1.0)}


@dataclass(frozen=True, kw_only=True)
class Statement:
    """-div(conductivity ∇y) + reaction = 0, with conductivity ∂ₙy + outflow = 0 on `sides`.

    A formula's argument has m, y, u, x, the `fields` and the `numbers`; `slope_cost` also |∇u|².

    Attributes:
        boundary_value: 0 or "control" for a Dirichlet condition on the whole boundary.
        fields: Data as functions of the coordinates.
        numbers: They become Constants, so that a change needs no compiling.
        sensors: Their points, values and weight.
        budget: An integrand and its upper bound.
    """

    cost: Callable
    reaction: Callable
    conductivity: Callable = lambda z: 1.0
    outflow: Callable | None = None
    boundary_cost: Callable | None = None
    slope_cost: Callable | None = None
    boundary_value: float | str | None = None
    sides: tuple = tuple(SIDES)
    control_bounds: tuple = (None, None)
    state_bounds: tuple = (None, None)
    budget: tuple | None = None
    sensors: tuple | None = None
    start: float = 0.0
    fields: dict = field(default_factory=dict)
    numbers: dict = field(default_factory=dict)

    def build(self, domain):
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        u.x.array[:] = self.start
        data = {name: fem.Constant(domain.mesh, float(n)) for name, n in self.numbers.items()}
        for name, values in self.fields.items():
            data[name] = fem.Function(V)
            data[name].interpolate(values)
        x, slope = ufl.SpatialCoordinate(domain.mesh), ufl.inner(ufl.grad(u), ufl.grad(u))
        z = SimpleNamespace(m=ufl, y=y, u=u, x=x, slope=slope, **data)
        midpoint, dx = domain.dx(degree=1), domain.lumped_dx
        objective = self.cost(z) * dx
        equation = self.conductivity(z) * ufl.inner(ufl.grad(y), ufl.grad(v)) * midpoint
        equation += self.reaction(z) * v * dx
        if self.outflow:
            equation += self.outflow(z) * v * domain.lumped_ds(list(self.sides))
        if self.boundary_cost:
            objective += self.boundary_cost(z) * domain.lumped_ds
        if self.slope_cost:
            objective += self.slope_cost(z) * midpoint
        pairs = ((u, self.control_bounds), (y, self.state_bounds))
        constraints = [pdeopt.Bounds(f, *bounds) for f, bounds in pairs if bounds != (None, None)]
        if self.budget:
            constraints.append(pdeopt.IntegralBounds(self.budget[0](z) * dx, upper=self.budget[1]))
        value = u if self.boundary_value == "control" else self.boundary_value
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=objective,
            equation=equation,
            bcs=[] if value is None else [pdeopt.Dirichlet(y, value)],
            constraints=constraints,
            measurements=[pdeopt.Measurements(y, *self.sensors)] if self.sensors else [],
        )

    def program(self, grid):
        """The symbols y and u, the objective, the equation's residual and the budget's value."""
        y, u = casadi.MX.sym("y", len(grid.points)), casadi.MX.sym("u", len(grid.points))
        nodal = {"y": y, "u": u} | {n: casadi.DM(f(grid.points.T)) for n, f in self.fields.items()}
        average, slopes = casadi.DM(grid.average), [casadi.DM(slope) for slope in grid.slopes]
        z = SimpleNamespace(
            m=casadi, x=list(map(casadi.DM, grid.points.T)), **nodal, **self.numbers
        )
        middle = SimpleNamespace(
            m=casadi,
            x=[average @ x for x in z.x],
            slope=sum((slope @ u) ** 2 for slope in slopes),
            **{name: average @ values for name, values in nodal.items()},
            **self.numbers,
        )
        mass, area = casadi.DM(grid.mass), casadi.DM(grid.areas)
        residual = mass * self.reaction(z)
        for slope in slopes:
            residual += slope.T @ (area * self.conductivity(middle) * (slope @ y))
        objective = casadi.dot(mass, self.cost(z))
        if self.outflow:
            residual += casadi.DM(grid.boundary_mass(self.sides)) * self.outflow(z)
        if self.boundary_cost:
            objective += casadi.dot(casadi.DM(grid.boundary_mass(SIDES)), self.boundary_cost(z))
        if self.slope_cost:
            objective += casadi.dot(area, self.slope_cost(middle))
        if self.sensors:
            points, values, weight = self.sensors
            objective += weight / 2 * casadi.sumsqr(casadi.DM(grid.sampling(points)) @ y - values)
        if self.boundary_value is not None:
            held = casadi.DM(1.0 * (grid.boundary_mass(SIDES) > 0))
            value = u if self.boundary_value == "control" else self.boundary_value
            residual = (1 - held) * residual + held * (y - value)
        return y, u, objective, residual, casadi.dot(mass, self.budget[0](z)) if self.budget else 0


class Grid:
    """The matrices of P1 functions on all of a mesh of the unit square, assembled by hand."""

    def __init__(self, mesh):
        geometry, owned = mesh.geometry, mesh.topology.index_map(2).size_local
        corners = np.concatenate(mesh.comm.allgather(geometry.x[geometry.dofmaps[0][:owned], :2]))
        self.cells = round(np.sqrt(len(corners) / 2))
        self._nodes = nodes = self.numbers(corners.reshape(-1, 2).T).reshape(-1, 3)
        ticks = np.linspace(0, 1, self.cells + 1)
        self.points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
        affine = np.concatenate([np.ones((len(nodes), 3, 1)), self.points[nodes]], axis=2)
        self.areas, self._inverse = np.abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)
        self.average = self._rows(nodes, np.full(nodes.shape, 1 / 3))
        self.slopes = [self._rows(nodes, self._inverse[:, 1 + k]) for k in range(2)]
        self.mass = self.average.T @ self.areas

    def numbers(self, x):
        i, j = np.rint(x[:2] * self.cells).astype(int)
        return i * (self.cells + 1) + j

    def gathered(self, function):
        """A P1 function's values at `points`, on every rank."""
        space, values = function.function_space, np.zeros(len(self.points))
        for x, part in space.mesh.comm.allgather(
            (space.tabulate_dof_coordinates(), function.x.array)
        ):
            values[self.numbers(x.T)] = part
        return values

    def boundary_mass(self, sides):
        mass = np.zeros(len(self.points))
        for axis, place in map(SIDES.get, sides):
            is_end = np.isin(self.points[:, 1 - axis], (0.0, 1.0))
            mass += (self.points[:, axis] == place) * np.where(is_end, 0.5, 1.0) / self.cells
        return mass

    def sampling(self, points):
        """The matrix that gives the values at these points."""
        weights = np.einsum("pi,cik->pck", np.insert(points, 0, 1.0, axis=1), self._inverse)
        cells = weights.min(axis=2).argmax(axis=1)
        return self._rows(self._nodes[cells], weights[np.arange(len(points)), cells])

    def _rows(self, nodes, entries):
        places = (np.repeat(np.arange(len(nodes)), 3), nodes.ravel())
        matrix = scipy.sparse.csc_matrix((entries.ravel(), places), (len(nodes), len(self.points)))
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
        return matrix


@cache
def square(cells):
    return Grid(pdeopt.unit_square(cells, comm=MPI.COMM_SELF).mesh)
