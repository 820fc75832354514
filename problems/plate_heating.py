"""Two heaters keep a sensor strip warm, on a plate with bolt holes read from a Gmsh file.

The cell tags `heaters`, `sensor` and `plate` and the facet tags `bolts` and `rim` are the mesh's
physical groups. The forms select them by name.

    minimize ½‖T - T_d‖² on the sensor + (α/2)‖q‖² on the heaters
    subject to  -∇·(k∇T) = q,  T = 0 at the bolts,  k ∂ₙT + h T = 0 on the rim,
    0 ≤ q ≤ q_max.

The heaters conduct four times as well as the plate. The source q exists on them only, because the
forms contain it nowhere else.

## The optimality system

The adjoint has the boundary conditions of the state. Its source is the error on the sensor, where χ
is 1, and it is felt on the heaters:

    -∇·(k∇p) = χ (T_d - T),  q = clip(p/α, 0, q_max).

## What to expect

`pdeopt solve plate_heating --refine 2` gives the objective 0.00578255. The source reaches its limit
on the sides that face the sensor.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

from pathlib import Path

import ufl
from dolfinx import fem


def default_domain():
    return pdeopt.read_mesh(Path(__file__).parent.parent / "meshes" / "plate.msh")


def build(domain, alpha=2e-6, target=1.0, max_power=90.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost, wanted = (fem.Constant(domain.mesh, float(value)) for value in (alpha, target))
    dx, flux = domain.dx, ufl.inner(ufl.grad(T), ufl.grad(v))
    conduction = flux * dx(["plate", "sensor"]) + 4 * flux * dx("heaters")
    return pdeopt.Problem(
        domain,
        state=T,
        control=q,
        objective=(T - wanted) ** 2 / 2 * dx("sensor") + cost * q**2 / 2 * dx("heaters"),
        equation=conduction + 0.5 * T * v * domain.ds("rim") - q * v * dx("heaters"),
        bcs=[pdeopt.Dirichlet(T, 0.0, on="bolts")],
        constraints=[pdeopt.Bounds(q, lower=0.0, upper=max_power)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, default_domain(), refinements=2))
