"""One design under several load cases."""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner


def _cases(domain, count):
    """For each case a state, and a load that is a bump somewhere on a circle."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(domain.mesh)
    for angle in 2 * np.pi * (np.arange(count) + 0.25) / count:
        offset = x - fem.Constant(domain.mesh, 0.5 + 0.3 * np.array([np.cos(angle), np.sin(angle)]))
        yield fem.Function(V), ufl.TestFunction(V), 100 * ufl.exp(-30 * inner(offset, offset))


def source(domain, count):
    """One bounded source that keeps the mean square of all states small."""
    u, dx = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1))), domain.lumped_dx
    cases = list(_cases(domain, count))
    return pdeopt.Problem(
        domain,
        state=[y for y, _, _ in cases],
        control=u,
        objective=(sum(y**2 for y, _, _ in cases) / count + 1e-4 * u**2) / 2 * dx,
        equation=[inner(grad(y), grad(v)) * domain.dx - (f + u) * v * dx for y, v, f in cases],
        bcs=[pdeopt.Dirichlet(y, 0.0) for y, _, _ in cases],
        constraints=[pdeopt.Bounds(u, lower=-12.0)],
    )


def thickness(domain, count):
    """A membrane's thickness, for the least mean compliance within a limit on the volume."""
    u, dx = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1))), domain.lumped_dx
    u.x.array[:], cases = 1.0, list(_cases(domain, count))
    return pdeopt.Problem(
        domain,
        state=[y for y, _, _ in cases],
        control=u,
        objective=(sum(f * y for y, _, f in cases) / count + 0.5 * u**2) * dx,
        equation=[(u * inner(grad(y), grad(v)) - f * v) * dx for y, v, f in cases],
        bcs=[pdeopt.Dirichlet(y, 0.0) for y, _, _ in cases],
        constraints=[pdeopt.Bounds(u, 0.3, 2.0), pdeopt.IntegralBounds(u * dx, upper=1.0)],
    )
