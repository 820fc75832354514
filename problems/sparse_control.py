"""Where to put actuators: an L1 cost switches the control off on most of the domain.

A quadratic cost spreads a little control everywhere. The cost β∫|u| makes even the first bit of it
cost something, so the control is used only where it pays. Since |u| has a kink, it is given as
`sparsity=β` and not as a form.

    minimize ½‖y - z‖² + (α/2)‖u‖² + β∫|u|  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,  |u| ≤ b.

With the default `limit` b = 30, this is Example 1 of Stadler, Comput. Optim. Appl. 44 (2009).

## The optimality system

    -Δp = z - y,  p = 0 on ∂Ω,
    u = clip(sign(p) max(|p| - β, 0)/α, -b, b).

The control is exactly zero wherever |p| ≤ β.

## What to expect

`pdeopt solve sparse_control --cells 16 --refine 3 --set limit=15` gives the objective 0.0272064. A
larger `beta` shrinks the places where the control acts.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import exp, grad, inner, pi, sin


def build(domain, alpha=1e-4, beta=1e-3, limit=30.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    target = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + fem.Constant(domain.mesh, float(alpha)) * u**2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, lower=-limit, upper=limit)],
        sparsity=beta,
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=3))
