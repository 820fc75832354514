"""Heating on a budget, with a prescribed mean temperature on the left half.

The target z is a warm spot right of the centre. The heat has a limit at each place and another in
total. `IntegralBounds` states the total, and with equal bounds also the mean.

    minimize ½‖y - z‖² + (α/2)‖u‖² + β∫|u|  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,
    0 ≤ u ≤ 40,  ∫u ≤ B,  2∫χ y = m.

B is the `budget` and m the `average`. The function χ is 1 where x₁ < ½, and 0 elsewhere.

## The optimality system

Each integral has a single number as its multiplier, ν for the budget and κ for the mean:

    -Δp = z - y - 2κχ,  p = 0 on ∂Ω,  u = clip((p - β - ν)/α, 0, 40),
    ν ≥ 0,  ν (B - ∫u) = 0.

So ν is a price: heat goes only where it gains more than that. It is also what the optimum gains by
one more unit of budget.

## What to expect

`pdeopt solve budget --cells 16 --refine 3` gives the objective 0.0105211. Run as a script, the file
also prints ν.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import exp, grad, inner


def build(domain, alpha=1e-4, budget=5.0, average=0.2, beta=0.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    target = exp(-8 * ((x[0] - 0.65) ** 2 + (x[1] - 0.6) ** 2))
    mean = ufl.conditional(x[0] < 0.5, 2.0, 0.0) * y * domain.dx(degree=1)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + fem.Constant(domain.mesh, float(alpha)) * u**2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[
            pdeopt.Bounds(u, lower=0.0, upper=40.0),
            pdeopt.IntegralBounds(u * dx, upper=budget),
            pdeopt.IntegralBounds(mean, lower=average, upper=average),
        ],
        sparsity=beta,
    )


if __name__ == "__main__":
    result = pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=3)
    print(result, f"The budget's multiplier is {result.multiplier(1):.4g}.", sep="\n")
