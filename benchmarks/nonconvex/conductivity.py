"""A log-conductivity from the state everywhere, by pdeopt and by dolfinx-adjoint with L-BFGS-B."""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import exp, grad, inner

ALPHA = 1e-6


def forms(domain, y, u, trial):
    """The objective, and both sides of the equation. The data are a closed formula."""
    v, x, dx = (
        ufl.TestFunction(y.function_space),
        ufl.SpatialCoordinate(domain.mesh),
        domain.dx(degree=2),
    )
    truth, data = ufl.sin(3 * x[0]) * x[1], 8 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    objective = ((y - data) ** 2 + ALPHA * (inner(grad(u), grad(u)) + u**2)) / 2 * dx
    return (
        objective,
        exp(u) * inner(grad(trial), grad(v)) * dx,
        exp(truth) * inner(grad(data), grad(v)) * dx,
    )


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u = fem.Function(V), fem.Function(V)
    objective, a, L = forms(domain, y, u, ufl.TrialFunction(V))
    bcs = [pdeopt.Dirichlet(y, 0.0)]
    return pdeopt.Problem(domain, state=y, control=u, objective=objective, equation=a == L, bcs=bcs)
