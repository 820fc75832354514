"""A bound on the state's gradient, as against thermal stress, and bounds on the control.

Steep temperatures crack a part. So the length of the gradient is bounded, which `NormBound` states
as it is. The target is z = sin(2πx₁) exp(2x₂)/6.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,
    |∇y| ≤ 0.1,  a ≤ u ≤ b = 0.1 + |cos 2πx₁|.

The lower bound a is zero on the left half and negative on the right. This is Problem 2 of
Hintermüller and Kunisch, SIAM J. Optim. 20 (2009), with the gradient taken cell by cell.

## The optimality system

The multiplier is a vector along ∇y. Its length η is what `result.multiplier(0)` holds.

    -Δp = z - y + div(η ∇y/|∇y|),  p = 0 on ∂Ω,  u = clip(p/α, a, b),
    η ≥ 0,  η (0.1 - |∇y|) = 0.

## What to expect

`pdeopt solve gradient_constraints --cells 16 --refine 2` gives the objective 0.091266. Of all
constraints, a bound on the gradient costs the most time.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import cos, exp, grad, inner, pi, sin


def build(domain, alpha=1e-2, tracking=1.0, max_gradient=0.1):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    target = sin(2 * pi * x[0]) * exp(2 * x[1]) / 6
    lower = ufl.conditional(x[0] > 0.5, -0.5 - abs(x[0] - 0.5) - abs(x[1] - 0.5), 0.0)
    cost, weight = (fem.Constant(domain.mesh, float(value)) for value in (alpha, tracking))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(weight * (y - target) ** 2 + cost * u**2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[
            pdeopt.NormBound(grad(y), upper=max_gradient),
            pdeopt.Bounds(u, lower=lower, upper=0.1 + abs(cos(2 * pi * x[0]))),
        ],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
