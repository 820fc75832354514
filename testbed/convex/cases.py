"""Convex problems that are one step away from those of the papers."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, dot, grad, inner, sin, sym

import pdeopt


def square(cells, **options):
    """The unit square, with cells tagged 1 in a strip and 2 elsewhere."""
    plain = pdeopt.unit_square(cells, **options)
    cell_map = plain.mesh.topology.index_map(2)
    every = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    across = mesh.compute_midpoints(plain.mesh, 2, every)[:, 0]
    tags = np.where(abs(across - 0.375) < 0.125, 1, 2).astype(np.int32)
    return pdeopt.Domain(plain.mesh, mesh.meshtags(plain.mesh, 2, every, tags), plain.facet_tags)


def scalar(
    domain, operator=None, state=("P", 1), control=("P", 1), alpha=1e-5, where=None, limits=None
):
    V, U = (fem.functionspace(domain.mesh, element) for element in (state, control))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain.mesh)
    acts = domain.dx if where is None else domain.dx(where)
    objective = (y - sin(6 * x[0]) * cos(2 * x[1])) ** 2 / 2 * domain.dx(degree=4)
    flux = operator(y, v) if operator else inner(grad(y), grad(v))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=objective + alpha * u**2 / 2 * acts if alpha else objective,
        equation=flux * domain.dx - u * v * acts,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, lower=-10.0, upper=15.0), *(limits(y) if limits else [])],
    )


def poisson(domain):
    return scalar(domain)


def quadratic(domain):
    return scalar(domain, state=("P", 2))


def convection(domain):
    wind, h = ufl.as_vector([1.0, 0.5]), ufl.CellDiameter(domain.mesh)

    def streamline_diffusion(y, v):
        return 1e-3 * inner(grad(y), grad(v)) + dot(wind, grad(y)) * (
            v + h / 2 * dot(wind, grad(v))
        )

    return scalar(domain, streamline_diffusion)


def anisotropic(domain):
    return scalar(domain, lambda y, v: y.dx(0) * v.dx(0) + 1e-3 * y.dx(1) * v.dx(1))


def elastic(domain):
    V = fem.functionspace(domain.mesh, ("P", 1, (2,)))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    miss = y - ufl.as_vector([0, 0.1 * sin(4 * ufl.SpatialCoordinate(domain.mesh)[0])])
    stiffness = 2 * inner(sym(grad(y)), sym(grad(v))) + 4 * div(y) * div(v)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(inner(miss, miss) + 1e-5 * inner(u, u)) / 2 * domain.dx(degree=4),
        equation=(stiffness - inner(u, v)) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0, on=1)],
        constraints=[pdeopt.Bounds(u, lower=-1.0, upper=1.5)],
    )


def bang_bang(domain):
    return scalar(domain, control=("DG", 0), alpha=0)


def corridor(domain):
    return scalar(domain, limits=lambda y: [pdeopt.Bounds(y, lower=-0.08, upper=0.1)])


def strip_with_state_bound(domain):
    return scalar(
        domain, control=("DG", 0), where=1, limits=lambda y: [pdeopt.Bounds(y, upper=0.05)]
    )


def gradient(domain):
    return scalar(domain, limits=lambda y: [pdeopt.NormBound(grad(y), upper=1.0)])


def solid(domain, limit, control=("P", 1)):
    V, U = (fem.functionspace(domain.mesh, element) for element in (("P", 1), control))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=3)
    target = sin(5 * x[0]) * cos(2 * x[1]) * (1 + x[2])
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + 1e-5 * u**2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, lower=-20.0, upper=25.0), limit(y)],
    )


def corridor_3d(domain, control=("P", 1)):
    return solid(domain, lambda y: pdeopt.Bounds(y, lower=-0.1, upper=0.12), control)


def cellwise_corridor_3d(domain):
    return corridor_3d(domain, control=("DG", 0))


def gradient_3d(domain):
    return solid(domain, lambda y: pdeopt.NormBound(grad(y), upper=1.0))


SOLID_CASES = {build.__name__: build for build in (corridor_3d, cellwise_corridor_3d, gradient_3d)}
CASES = {
    build.__name__: build
    for build in (
        poisson,
        quadratic,
        convection,
        elastic,
        anisotropic,
        bang_bang,
        corridor,
        strip_with_state_bound,
        gradient,
    )
}
