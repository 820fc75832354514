"""A steel press platen in SI units: an even face temperature, without overheating or cracking.

The face loses heat to the air, and a water channel cools one end. Heating against that channel
would overheat the nearest cartridge, and steep gradients would crack it.

    minimize ½‖T - T_d‖² on the face + (α/2)‖q‖² in the heaters
    subject to  -∇·(k∇T) = q,  0 ≤ q ≤ q_max,  T ≤ T_max,
    |∇T| ≤ G_max in the heaters.

The numbers range from 4e-9 to 1.5e7. They need no scaling, since pdeopt measures each quantity
against its own size.

## The optimality system

The multipliers μ of the temperature and η of the gradient are not negative, and zero wherever their
bound is not reached. With the heat transfer coefficient h,

    -∇·(k∇p) = -μ + ∇·(η ∇T/|∇T|),  q = clip(p/α, 0, q_max),
    k ∂ₙp + h p = T_d - T on the face,  k ∂ₙp + h p = 0 in the channel.

## What to expect

`pdeopt solve hot_plate --refine 1` gives the objective 16.15. The picture shows slices of the
block.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

from pathlib import Path

import ufl
from dolfinx import fem

CONDUCTIVITY = 45.0  # W/(m K)
AIR, WATER = 60.0, 400.0  # heat transfer coefficients in W/(m² K)
AMBIENT = 293.15  # K


def default_domain():
    return pdeopt.read_mesh(Path(__file__).parent.parent / "meshes" / "hot_plate.msh")


def build(
    domain, target=453.15, max_temperature=460.0, max_gradient=1400.0, max_power=1.5e7, alpha=4e-9
):
    """Temperatures are in K, the gradient in K/m, and the power in W/m³."""
    mesh, dx, ds = domain.mesh, domain.dx, domain.ds
    V = fem.functionspace(mesh, ("Lagrange", 1))
    T, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    wanted, cost = (fem.Constant(mesh, float(value)) for value in (target, alpha))
    conduction = CONDUCTIVITY * ufl.inner(ufl.grad(T), ufl.grad(v)) * dx
    losses = AIR * (T - AMBIENT) * v * ds("face") + WATER * (T - AMBIENT) * v * ds("channel")
    heaters = domain.lumped_dx("heaters")
    return pdeopt.Problem(
        domain,
        state=T,
        control=q,
        objective=(T - wanted) ** 2 / 2 * ds("face") + cost * q**2 / 2 * heaters,
        equation=conduction + losses - q * v * heaters,
        constraints=[
            pdeopt.Bounds(q, lower=0.0, upper=max_power),
            pdeopt.Bounds(T, upper=max_temperature),
            pdeopt.NormBound(ufl.grad(T), upper=max_gradient, on="heaters"),
        ],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, default_domain(), refinements=1))
