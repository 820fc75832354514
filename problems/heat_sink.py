"""The layout of a heat sink, under a limit on its volume.

A plate is heated evenly, and a good conductor is to be laid out on it, with the density ρ.

    minimize ∫ T dx  subject to  -div(k(ρ̃) ∇T) = 1,  T = 0 in the middle of the left side,
    -r² Δρ̃ + ρ̃ = ρ,  0 ≤ ρ ≤ 1,  ∫ ρ dx ≤ 0.4.

The law k = 0.01 + 0.99 ρ̃³ makes grey material a poor bargain (Bendsøe and Sigmund, Topology
Optimization, 2003). The filter of Lazarov and Sigmund, Int. J. Numer. Methods Eng. 86 (2011), keeps
details wider than r, so that the design does not depend on the mesh. The filtered density ρ̃ is a
second state.

## The optimality system

The temperature's adjoint is -T. The filter's adjoint q is what more material would gain:

    -r² Δq + q = k′(ρ̃) |∇T|²,
    ρ = 1 where q > ν,  ρ = 0 where q < ν.

The volume's multiplier ν ≥ 0 is the price of material.

## What to expect

`pdeopt solve heat_sink --refine 1` gives the objective 1.2. The problem has many local minima, all
of which look like trees, so further digits depend on the path of the iteration.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner


def sink(x):
    return np.isclose(x[0], 0) & (np.abs(x[1] - 0.5) < 0.126)


def default_domain(cells=32):
    return pdeopt.unit_square(cells)


def build(domain, volume=0.4, radius=0.015):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    design, density, T, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    design.x.array[:] = volume
    dx, r = domain.lumped_dx, fem.Constant(domain.mesh, float(radius))
    smoothing = r**2 * inner(grad(density), grad(v)) * domain.dx + (density - design) * v * dx
    conduction = ((0.01 + 0.99 * density**3) * inner(grad(T), grad(v)) - v) * dx
    return pdeopt.Problem(
        domain,
        state=[T, density],
        control=design,
        objective=T * dx,
        equation=[conduction, smoothing],
        bcs=[pdeopt.Dirichlet(T, 0.0, on=sink)],
        constraints=[
            pdeopt.Bounds(design, 0.0, 1.0),
            pdeopt.IntegralBounds(design * dx, upper=volume),
        ],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, default_domain(), refinements=1))
