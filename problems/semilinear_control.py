"""Control of a Ginzburg-Landau equation, with bounds on state and control.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy - y + y³ = u in Ω,  y = 0 on ∂Ω,
    y ≤ 0.185,  1.5 ≤ u ≤ 4.5.

The example is Maurer and Mittelmann's. On 100 × 100 cells and `as_printed`, that is summed over the
interior nodes, the optimum is 0.0621615 for α = 0.001 and 0.0564474 for α = 0.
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
