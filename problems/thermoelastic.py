"""Heating a clamped plate so that its free edge rises.

    minimize ½∫ (w₂ - z)² ds over the right side + (α/2)‖u‖²  subject to  0 ≤ u ≤ u_max,
    -ΔT + 100 T = 100 u,  -div σ = 0,  σ = 2 ε(w) + (1.5 div w - 5 T) I.

The plate loses heat through its faces, and T is the strain by which it would expand if it were
free. On the left side it is cold and clamped. Temperature and displacement are two states, each in
its own space. The best heating is along the lower edge, which makes the plate bend upwards.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import div, grad, inner, sym


def build(domain, alpha=1e-2, lift=0.01, max_heating=0.02):
    mesh, dx = domain.mesh, domain.dx
    V, W = (fem.functionspace(mesh, ("Lagrange", 1, shape)) for shape in (None, (2,)))
    T, u, w = fem.Function(V), fem.Function(V), fem.Function(W)
    s, v = ufl.TestFunction(V), ufl.TestFunction(W)
    alpha, lift = fem.Constant(mesh, float(alpha)), fem.Constant(mesh, float(lift))
    stress = 2 * sym(grad(w)) + (1.5 * div(w) - 5 * T) * ufl.Identity(2)
    return pdeopt.Problem(
        domain,
        state=[T, w],
        control=u,
        objective=(w[1] - lift) ** 2 / 2 * domain.ds("right") + alpha / 2 * u**2 * domain.lumped_dx,
        equation=[(inner(grad(T), grad(s)) + 100 * (T - u) * s) * dx, inner(stress, grad(v)) * dx],
        bcs=[pdeopt.Dirichlet(T, 0.0, on="left"), pdeopt.Dirichlet(w, 0.0, on="left")],
        constraints=[pdeopt.Bounds(u, lower=0.0, upper=max_heating)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
