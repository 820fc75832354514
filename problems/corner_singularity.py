"""An L-shaped domain, whose corner lowers the order of uniform refinement.

At the re-entrant corner the gradient of the solution is infinite. Uniform refinement spends most of
its nodes where they are not needed.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u + f in Ω,  y = 0 on ∂Ω,

with either "control" bounds -0.2 ≤ u ≤ 0.3, or a "state" bound y ≤ ψ, which is active on a disc.

## The optimality system

    -Δp = z - y - μ,  p = 0 on ∂Ω.

With control bounds, μ = 0 and u = clip(p/α, -0.2, 0.3). With the state bound, u = p/α, and μ ≥ 0 is
zero where y < ψ. The data z, f and ψ are made so that the solution, `exact`, is

    y = s,  p = α s,  s = r^(2/3) sin(2θ/3) (1 - x₁²)(1 - x₂²).

## What to expect

`pdeopt solve corner_singularity --adapt --max-dofs 1500` gives the objective 10.6. With N nodes,
the error in H¹ falls as 1/∛N under uniform refinement, and as 1/√N with adaptivity.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import grad, inner, max_value, min_value, pi

LOWER, UPPER = -0.2, 0.3


def default_domain(cells=4):
    return pdeopt.l_shape(cells)


def build(domain, bounded="control", alpha=1.0):
    if bounded not in ("control", "state"):
        raise pdeopt.ProblemError("bounded is either control or state.")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=4)
    cost, solution = fem.Constant(domain.mesh, float(alpha)), exact(domain, bounded, alpha)
    s, laplacian = singular(x)
    target = s - cost * laplacian
    constraint = pdeopt.Bounds(u, LOWER, UPPER)
    if bounded == "state":
        outside = (x[0] + 0.4) ** 2 + (x[1] - 0.4) ** 2 - 0.3**2
        target += 50 * max_value(-outside, 0)  # The multiplier.
        constraint = pdeopt.Bounds(y, upper=s + max_value(outside, 0))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + cost * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - (u - laplacian - solution["control"]) * v) * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[constraint],
    )


def exact(domain, bounded="control", alpha=1.0):
    s, _ = singular(ufl.SpatialCoordinate(domain.mesh))
    control = max_value(LOWER, min_value(s, UPPER)) if bounded == "control" else s
    return {"state": s, "control": control, "adjoint": fem.Constant(domain.mesh, float(alpha)) * s}


def singular(x):
    """s and Δs."""
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * pi / 4  # Its cut lies outside the domain.
    harmonic = inner(x, x) ** (1 / 3) * ufl.sin(2 * angle / 3)
    cutoff = (1 - x[0] ** 2) * (1 - x[1] ** 2)
    laplacian = 2 * inner(grad(harmonic), grad(cutoff)) + harmonic * ufl.div(grad(cutoff))
    return harmonic * cutoff, laplacian


if __name__ == "__main__":
    print(pdeopt.solve_adaptive(build, default_domain(), max_dofs=5000))
