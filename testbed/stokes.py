"""Stokes control with bounds on the force."""

import ufl
from dolfinx import fem
from ufl import div, grad, inner

import pdeopt
from problems.flow_control import taylor_hood


def swirl(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([x[1] - 0.5, 0.5 - x[0], 0][: mesh.geometry.dim])


def build(domain, alpha):
    """The bound is about half of what the force would be without it."""
    mesh, dx = domain.mesh, domain.dx
    flow = fem.Function(taylor_hood(mesh))
    force = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,))))
    (w, p), (v, q) = ufl.split(flow), ufl.TestFunctions(flow.function_space)
    miss, limit = w - swirl(mesh), 0.2 / (alpha + 1e-4) / 60
    return pdeopt.Problem(
        domain,
        state=flow,
        control=force,
        objective=inner(miss, miss) / 2 * dx
        + fem.Constant(mesh, alpha) / 2 * inner(force, force) * domain.lumped_dx,
        equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(force, v)) * dx,
        bcs=[pdeopt.Dirichlet(w, 0.0)],
        constraints=[pdeopt.Bounds(force, -limit, limit)],
    )
