"""Control of a Ginzburg-Landau equation, with bounds on state and control.

The equation is nonlinear in the state. It is written like a linear one, and pdeopt takes the first
and second derivatives from the form.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy - y + y³ = u in Ω,  y = 0 on ∂Ω,
    y ≤ 0.185,  1.5 ≤ u ≤ 4.5.

The example is Maurer and Mittelmann's. They sum over the interior nodes, as `as_printed` does.

## The optimality system

The adjoint equation is linearized at the optimal state:

    -Δp - p + 3y² p = z - y - μ,  p = 0 on ∂Ω,  u = clip(p/α, 1.5, 4.5),
    μ ≥ 0,  μ (0.185 - y) = 0.

The problem is not convex, so these conditions mark a local minimum at best.

## What to expect

`pdeopt solve semilinear_control --cells 25 --refine 2 --set as_printed=true` gives the objective
0.0621615. For α = 0 it is 0.0564474.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import grad, inner


def build(domain, alpha=1e-3, ceiling=0.185, as_printed=False):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    bumps = [x[0] * (1 - x[0]), x[1] * (1 - x[1])]
    cost = (y - 1 + 2 * sum(bumps)) ** 2 + fem.Constant(domain.mesh, float(alpha)) * u**2
    if as_printed:
        cost *= ufl.conditional(bumps[0] * bumps[1] > 1e-12, 1.0, 0.0)
    constraints = [pdeopt.Bounds(u, lower=1.5, upper=4.5)]
    if ceiling is not None:
        constraints.append(pdeopt.Bounds(y, upper=ceiling))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=cost / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx + (y**3 - y - u) * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=constraints,
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
