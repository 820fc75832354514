"""What a better conductor, a stronger heater or a dearer one would change. Run it as a script.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -k Δy = u in a disc,  y = 0 on its rim,  u ≤ b.

The script prints the derivatives of the optimum by α, k and b, without solving again.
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
