"""Bounds on the state and on the control at once.

The temperature must stay below a ceiling ψ, which is lowest along the middle of the plate. The
target z = sin(2πx₁) exp(2x₂)/6 lies far above it on the left half.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,
    y ≤ ψ = 0.005 (1 + |½ - x₁|/4),  0 ≤ u ≤ b = 0.1 + |cos 2πx₁|.

This is Problem 1 of Hintermüller and Kunisch, SIAM J. Optim. 20 (2009).

## The optimality system

The multiplier μ of the ceiling acts as a source in the adjoint equation:

    -Δp = z - y - μ,  p = 0 on ∂Ω,  u = clip(p/α, 0, b),
    μ ≥ 0,  μ (ψ - y) = 0.

μ is a measure: it has a density inside the active set and concentrates on that set's edge. So its
peaks grow as the mesh is refined, and a state bound takes more steps than a control bound.

## What to expect

`pdeopt solve state_constraints --cells 16 --refine 2` gives the objective 0.0926829.
`result.violation` tells how far y is above ψ.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import cos, exp, grad, inner, pi, sin


def build(domain, alpha=1e-2, tracking=1.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    target = sin(2 * pi * x[0]) * exp(2 * x[1]) / 6
    cost, weight = (fem.Constant(domain.mesh, float(value)) for value in (alpha, tracking))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(weight * (y - target) ** 2 + cost * u**2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[
            pdeopt.Bounds(y, upper=5e-3 * (1 + abs(0.5 - x[0]) / 4)),
            pdeopt.Bounds(u, lower=0.0, upper=0.1 + abs(cos(2 * pi * x[0]))),
        ],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
