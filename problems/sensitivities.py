"""What a better conductor, a stronger heater or a dearer one would change. Run it as a script.

The heater u has a cost α and a limit b, and the disc a conductivity k. All three are
`fem.Constant`s, so `sensitivity` can differentiate the optimum by them without solving again.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -k Δy = u in Ω,  y = 0 on ∂Ω,  u ≤ b.

## The optimality system

    -k Δp = z - y,  p = 0 on ∂Ω,  α u + λ = p,  u = min(p/α, b).

The optimal value J changes as the Lagrangian does while the solution stands still:

    ∂J/∂α = ½‖u‖²,  ∂J/∂k = ∫ ∇y·∇p dx,  ∂J/∂b = -∫ λ dx.

## What to expect

`pdeopt solve sensitivities --refine 2` gives the objective 0.0193422. Run as a script, the file
prints the three derivatives.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import exp, grad, inner


def default_domain(cells=12):
    return pdeopt.disc(cells)


def with_constants(domain, **values):
    """The problem, and its Constants by name."""
    constants = {name: fem.Constant(domain.mesh, float(value)) for name, value in values.items()}
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    target = exp(-6 * ((x[0] - 0.3) ** 2 + x[1] ** 2))
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + constants["alpha"] * u**2) / 2 * dx,
        equation=constants["conductivity"] * inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, upper=constants["limit"])],
    )
    return problem, constants


def build(domain, alpha=1e-3, conductivity=1.0, limit=6.0):
    return with_constants(domain, alpha=alpha, conductivity=conductivity, limit=limit)[0]


if __name__ == "__main__":
    problem, constants = with_constants(default_domain(48), alpha=1e-3, conductivity=1, limit=6)
    result = pdeopt.solve(problem)
    for name, constant in constants.items():
        print(f"d objective / d {name} = {pdeopt.sensitivity(result, constant).objective:.6g}")
