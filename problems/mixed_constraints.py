"""Bounds on a mix of control and state, which tend to state bounds as c goes to zero.

A bound on c u + y is easier than one on y alone, because its multiplier is a function and not a
measure. With a small c it is Lavrentiev's regularization of a state bound.

    minimize ½‖y - z‖² + (α/2)‖u - u_d‖²  subject to  -Δy = u + f in Ω,  y = 0 on ∂Ω,
    a ≤ c u + y ≤ b.

The control is constant on each cell, and the bounds hold at the cells' midpoints. These are the
examples of Hintermüller, "Mesh-independence and fast local convergence of a primal-dual active-set
method for mixed control-state constrained elliptic control problems" (2006).

| example | what makes it hard | optimum on 64 × 64 cells |
|---|---|---|
| 1 | b < 0 near two corners, where y = 0 | 0.5011452 |
| 2 | a = b along a diagonal | 0.4984961 |
| 3 | a large α/c² | 1.9512007 |
| 4 | slack and multiplier both vanish to high order at the active set's edge | see `degenerate` |

## The optimality system

The multiplier λ enters both equations. It is positive only at b, and negative only at a.

    -Δp = z - y - λ,  p = 0 on ∂Ω,  α(u - u_d) + c λ = p.

## What to expect

`pdeopt solve mixed_constraints --cells 16 --refine 2` gives the objective 0.5011452. Example 4 has
an exact control, against which `pdeopt study` measures the error.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import cos, div, exp, grad, inner, pi, sin


def build(domain, example=1):
    if example not in (1, 2, 3, 4):
        raise pdeopt.ProblemError("The examples are 1, 2, 3 and 4.")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=1)
    if example == 4:
        alpha, c, lower = 1e-5, 0.5, None
        target, wish, source, upper = degenerate(x, alpha, c)
    else:
        alpha, scale = (
            fem.Constant(domain.mesh, v)
            for v in ((0.1, 7.5e-4) if example == 3 else (1e-3, 2.5e-3))
        )
        target, wish, source = sin(5 * pi * x[0]) + cos(10 * pi * x[1]), 0.0, -exp(x[0])
        c = scale * (1 + (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
        lower = -0.1 * abs(x[0] + x[1] - 1)
        upper = -lower if example == 2 else lower + 0.045
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + alpha * (u - wish) ** 2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - (u + source) * v) * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(c * u + y, lower=lower, upper=upper)],
    )


def exact(domain, example=1):
    x = ufl.SpatialCoordinate(domain.mesh)
    return {"control": degenerate_control(x)} if example == 4 else None


def degenerate_control(x):
    return x[0] ** 8 * (1 - x[0]) * x[1] * (1 - x[1])


def degenerate(x, alpha, c):
    """z, u_d, f and b for which `degenerate_control` is optimal before discretization."""
    u = degenerate_control(x)
    y = (1 - c) * u
    p = 10 * sin(5 * pi * x[0]) * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    level = (x[0] - 0.5) ** 2 + (x[1] - 0.3) ** 2 - 0.4
    multiplier = ufl.conditional(level >= 0, level**4, 0.0)
    upper = u + ufl.conditional(level >= 0, 0.0, level**8)
    return (
        -div(grad(p)) + multiplier + y,
        u + (c * multiplier - p) / alpha,
        -div(grad(y)) - u,
        upper,
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
