"""A heat source that may only cool, and should bring about a wavy temperature.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,  u ≤ 0.

With the adjoint -Δp = z - y, the optimal control is u = min(p/α, 0). This is Example 2 of
Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002). On 100 × 100 cells the optimum is 0.36355.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem


def build(domain, alpha=1e-5, lumped=True):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain.mesh)
    target = ufl.sin(5 * x[0]) + ufl.cos(4 * x[1])
    cost = fem.Constant(domain.mesh, float(alpha))  # Unlike a number, it is not compiled in.
    dx = domain.lumped_dx if lumped else domain.dx(degree=2)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + cost * u**2) / 2 * dx,
        equation=ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, upper=0.0)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(25), refinements=2))
