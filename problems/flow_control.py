"""A bounded body force that calms the flow in a lid-driven cavity.

The flow w with the pressure p obeys the Navier-Stokes equations, at the Reynolds number Re.

    minimize ½‖w - z‖² + (α/2)‖f‖²  subject to  -Δw/Re + (w·∇)w + ∇p = f,  ∇·w = 0,  |fᵢ| ≤ f_max.

The lid moves with w = (16x₁²(1 - x₁)², 0), and the target z is a gentle vortex in the middle of the
cavity. Nothing sets the pressure's level, so the result has the pressure of mean zero.

## The optimality system

The adjoint flow v, with the pressure q, is carried against the wind:

    -Δv/Re - (w·∇)v + (∇w)ᵀ v + ∇q = z - w,  ∇·v = 0,  v = 0 on ∂Ω,
    f = clip(v/α, -f_max, f_max).

The force is constant on each cell, so it takes the cell's mean of v.

## What to expect

`pdeopt solve flow_control --cells 16 --refine 1` gives the objective 0.00538973, a local minimum.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, grad, inner, pi, sin


def taylor_hood(mesh):
    velocity = basix.ufl.element("P", mesh.basix_cell(), 2, shape=(mesh.geometry.dim,))
    pressure = basix.ufl.element("P", mesh.basix_cell(), 1)
    return fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))


def forms(domain, flow, force, reynolds, alpha):
    """The objective and the equation."""
    (w, p), (v, q) = ufl.split(flow), ufl.TestFunctions(flow.function_space)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=5)
    target = ufl.curl(-0.05 * (sin(pi * x[0]) * sin(pi * x[1])) ** 2)
    momentum = inner(grad(w), grad(v)) / reynolds + inner(grad(w) * w - force, v) - p * div(v)
    objective = (inner(w - target, w - target) + alpha * inner(force, force)) / 2 * dx
    return objective, (momentum - q * div(w)) * dx


def build(domain, reynolds=100.0, alpha=1e-2, max_force=0.5):
    flow = fem.Function(taylor_hood(domain.mesh))
    force = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (2,))))
    numbers = [fem.Constant(domain.mesh, float(value)) for value in (reynolds, alpha)]
    objective, equation = forms(domain, flow, force, *numbers)
    w, x = ufl.split(flow)[0], ufl.SpatialCoordinate(domain.mesh)
    lid = pdeopt.Dirichlet(w[0], 16 * x[0] ** 2 * (1 - x[0]) ** 2, on="top")
    return pdeopt.Problem(
        domain,
        state=flow,
        control=force,
        objective=objective,
        equation=equation,
        bcs=[pdeopt.Dirichlet(w, 0.0), lid],
        constraints=[pdeopt.Bounds(force, lower=-max_force, upper=max_force)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
