"""An L-shaped domain, whose corner lowers the order of uniform refinement. Try --adapt.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u + f in Ω,  y = 0 on ∂Ω,

and either "control" bounds -0.2 ≤ u ≤ 0.3, or a "state" bound y ≤ ψ. The data are made so that
state and adjoint are multiples of s = r^(2/3) sin(2θ/3) (1 - x₁²)(1 - x₂²): see `exact`. The state
bound is active on a disc. In H¹ the error falls as N^(-1/3), and with adaptivity as N^(-1/2).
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
