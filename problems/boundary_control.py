"""Control through the boundary: of the flux, or of the boundary values themselves.

"neumann" is problem (4.6) of Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002), with data of
our own. The control is the flux, and lives on the boundary because the forms contain it only there.

    minimize ½‖y - z‖² + (α/2)∫ u² ds  subject to  -Δy + y = 0,  ∂ₙy = u,  u ≤ 1.

"4.3" to "4.6" are the examples of Maurer and Mittelmann as Kanzow and Petra (2004) number them.
Here the control is the boundary value, as `Dirichlet(y, u)` says.

    minimize ½‖y - z‖² + (α/2)∫ u² ds  subject to  -Δy = 20,  y = u on ∂Ω,
    y ≤ ψ,  a ≤ u ≤ b.

| example | α | control | optimum on 100 × 100 cells, `as_printed` |
|---|---|---|---|
| 4.3 | 0.01 | smooth | 0.196525 |
| 4.4 | 0 | singular | 0.096695 |
| 4.5 | 0.01 | tightly bounded | 0.321010 |
| 4.6 | 0 | bang-bang | 0.249178 |

The printed sums leave the boundary out of the first term and the corners out of the second.

## The optimality system

Control of the flux follows the adjoint's boundary values:

    -Δp + p = z - y,  ∂ₙp = 0,  u = min(p/α, 1) on ∂Ω.

Control of the boundary values follows the adjoint's flux. The multiplier μ ≥ 0 is zero where y < ψ.

    -Δp = z - y - μ,  p = 0 on ∂Ω,  u = clip(-∂ₙp/α, a, b).

With α = 0, the control sits at a bound wherever ∂ₙp is not zero.

## What to expect

`pdeopt solve boundary_control --cells 16 --refine 2 --set example=4.5` gives the objective 0.33547.
For the table's values, take `--cells 25 --refine 2` and add `--set as_printed=true`.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import conditional, grad, inner

DIRICHLET = {  # α, ψ, a, b
    "4.3": (0.01, 3.5, 0.0, 10.0),
    "4.4": (0.0, 3.5, 0.0, 10.0),
    "4.5": (0.01, 3.2, 1.6, 2.3),
    "4.6": (0.0, 3.2, 1.6, 2.3),
}


def build(domain, example="neumann", as_printed=False):
    if example == "neumann":
        return neumann(domain)
    if example not in DIRICHLET:
        raise pdeopt.ProblemError(f"The examples are neumann, {', '.join(DIRICHLET)}.")
    alpha, ceiling, lower, upper = DIRICHLET[example]
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain.mesh)
    bumps = [x[0] * (1 - x[0]), x[1] * (1 - x[1])]
    tracking, cost = (y - 3 - 5 * bumps[0] * bumps[1]) ** 2, fem.Constant(domain.mesh, alpha) * u**2
    if as_printed:
        tracking *= conditional(bumps[0] * bumps[1] > 1e-12, 1.0, 0.0)
        cost *= conditional(bumps[0] + bumps[1] > 1e-12, 1.0, 0.0)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=tracking / 2 * domain.lumped_dx + cost / 2 * domain.lumped_ds,
        equation=(inner(grad(y), grad(v)) - 20 * v) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, u)],
        constraints=[pdeopt.Bounds(y, upper=ceiling), pdeopt.Bounds(u, lower, upper)],
    )


def neumann(domain, alpha=1e-3):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx, ds = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=2), domain.lumped_ds
    target = ufl.sin(5 * x[0]) + ufl.cos(4 * x[1])
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(y - target) ** 2 / 2 * dx + fem.Constant(domain.mesh, alpha) * u**2 / 2 * ds,
        equation=(inner(grad(y), grad(v)) + y * v) * dx - u * v * ds,
        constraints=[pdeopt.Bounds(u, upper=1.0)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
