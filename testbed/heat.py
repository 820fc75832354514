"""Heating over time, with a bound on the control or on the state.

minimize ½∫∫ (y - sin(πt) z)² + α u²  subject to  ∂y/∂t - Δy = u  on the unit square until t = 1,

with z = sin 5x₀ + cos 4x₁, y = 0 at first and on the boundary, and u ≤ 0 or y ≤ 0.05. State and
control are P1 with consistent masses, and the scheme is implicit Euler.
"""

import numpy as np
import ufl
from dolfinx import fem

import pdeopt

CASES = {
    "costly": {"alpha": 1e-2},
    "cheap": {"alpha": 1e-5},
    "state": {"alpha": 1e-2, "bounded": "state"},
}


def target(V):
    z = fem.Function(V)
    z.interpolate(lambda x: np.sin(5 * x[0]) + np.cos(4 * x[1]))
    return z


def build(domain, alpha, steps, bounded="control"):
    V, time = fem.functionspace(domain.mesh, ("Lagrange", 1)), pdeopt.Time(domain, 1.0, steps)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    wanted = time.series(np.sin(np.pi * time.times)) * target(V)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - wanted) ** 2 + fem.Constant(domain.mesh, alpha) * u**2) / 2 * domain.dx,
        equation=(time.derivative(y) * v + ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[
            pdeopt.Bounds(u, upper=0.0) if bounded == "control" else pdeopt.Bounds(y, upper=0.05)
        ],
    )
