"""A heat source that may only cool, and should bring about a wavy temperature.

A square plate is held at zero temperature along its edge. The source u is to bring the temperature
y close to z = sin 5x₁ + cos 4x₂, but it can only take heat away. The cost α keeps it finite.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,  u ≤ 0.

This is Example 2 of Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002), and the problem to
read first. Vertex quadrature, `lumped_dx`, makes it the paper's five-point scheme.

## The optimality system

The adjoint p tells what a unit of heat at each place would gain. The bound has a multiplier λ,
which is zero unless u = 0:

    -Δp = z - y,  p = 0 on ∂Ω,
    α u + λ = p,  λ ≥ 0,  λ u = 0.

So u = min(p/α, 0). Each Newton step guesses the set where u = 0, and solves the rest as equations.

## What to expect

`pdeopt solve distributed_control --cells 25 --refine 2` gives the objective 0.363565. The control
is off wherever heating would help. The finer meshes need fewer steps than the first, since the
coarser solution tells them the active set.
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
