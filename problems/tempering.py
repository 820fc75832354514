"""Cooling a hot angle section quickly, without the gradients that would crack it.

    minimize ½ ∫∫ (T - T_d)² dx dt + (α/2) ∫∫ (w - T_d)² ds dt
    subject to  ∂T/∂t - ΔT = 0,  ∂ₙT = β (w - T) on ∂Ω,  T(0) = T₀,
    w_min ≤ w ≤ T₀,  |∇T| ≤ G_max.

The control w is the coolant's temperature, at each place on the surface and in each step, and β is
Biot's number. Lengths are in units of a leg's thickness, and times in units of its square over the
diffusivity.

## The optimality system

The adjoint runs backwards in time. The limit's multiplier μ is a vector along ∇T, which is zero
where the limit is not reached:

    -∂p/∂t - Δp = T_d - T + div μ,  p = 0 at the end,  ∂ₙp + μ·n = -β p on ∂Ω,
    w = clip(T_d + β p/α, w_min, T₀) on ∂Ω.

## What to expect

`pdeopt solve tempering --refine 1` gives the objective 73188. A plain quench would break the limit
at once. So the coolant starts warm, stays warmest in the inner corner, which draws heat from both
legs, and turns cold as the part does.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem

START, COLDEST = 850.0, 20.0  # °C


def default_domain():
    return pdeopt.l_shape(4)


def build(domain, target=200.0, max_gradient=600.0, biot=10.0, alpha=1e-3, end=0.6, steps=20):
    mesh, dx, ds = domain.mesh, domain.dx, domain.lumped_ds
    V, time = fem.functionspace(mesh, ("Lagrange", 1)), pdeopt.Time(domain, end, steps)
    T, w, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    wanted, cost, transfer = (fem.Constant(mesh, float(value)) for value in (target, alpha, biot))
    conduction = (time.derivative(T) * v + ufl.inner(ufl.grad(T), ufl.grad(v))) * dx
    return pdeopt.Problem(
        domain,
        state=T,
        control=w,
        time=time,
        initial=START,
        objective=(T - wanted) ** 2 / 2 * dx + cost * (w - wanted) ** 2 / 2 * ds,
        equation=conduction + transfer * (T - w) * v * ds,
        constraints=[
            pdeopt.Bounds(w, lower=COLDEST, upper=START),
            pdeopt.NormBound(ufl.grad(T), upper=max_gradient),
        ],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, default_domain(), refinements=1))
