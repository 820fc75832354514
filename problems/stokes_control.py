"""A bounded body force that brakes the vortex in a lid-driven cavity.

A slow, viscous flow w with the pressure p is driven by the lid of a box. The force f is to hold the
fluid still.

    minimize ½‖w‖² + (α/2)‖f‖²  subject to  -Δw + ∇p = f,  ∇·w = 0,  |fᵢ| ≤ f_max,

with w = (16x₁²(1 - x₁)², 0) on the lid and w = 0 on the walls. Velocity and pressure are one state
in the Taylor-Hood space, and the pressure is fixed at one corner.

## The optimality system

The adjoint is a Stokes flow too, with the velocity v and the pressure q:

    -Δv + ∇q = -w,  ∇·v = 0,  v = 0 on ∂Ω,  f = clip(v/α, -f_max, f_max).

The force is constant on each cell, so it takes the cell's mean of v.

## What to expect

`pdeopt solve stokes_control --cells 16 --refine 1` gives the objective 0.00857053.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner


def build(domain, alpha=1e-5, max_force=20.0):
    mesh, cell, dx = domain.mesh, domain.mesh.basix_cell(), domain.dx
    elements = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    flow, force = fem.Function(W), fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    (w, p), (v, q) = ufl.split(flow), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(mesh)
    return pdeopt.Problem(
        domain,
        state=flow,
        control=force,
        objective=(inner(w, w) + fem.Constant(mesh, float(alpha)) * inner(force, force)) / 2 * dx,
        equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(force, v)) * dx,
        bcs=[
            pdeopt.Dirichlet(w, 0.0),
            pdeopt.Dirichlet(w[0], 16 * x[0] ** 2 * (1 - x[0]) ** 2, on="top"),
            pdeopt.Dirichlet(p, 0.0, on=lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 0)),
        ],
        constraints=[pdeopt.Bounds(force, lower=-max_force, upper=max_force)],
    )


if __name__ == "__main__":
    print(pdeopt.solve(build(pdeopt.unit_square(32))))
