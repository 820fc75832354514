"""A plate's conductivity, from the noisy readings of 200 thermometers.

This is an inverse problem: the unknown is a coefficient of the equation, and the objective is the
misfit of the readings Tᵢ, which `Measurements` takes from a CSV file.

    minimize Σ (T(xᵢ) - Tᵢ)²/(2σ²) + (γ/2)∫ |∇m|² + m² dx
    subject to  -div(eᵐ ∇T) = 10,  T = 0 on ∂Ω.

The logarithm m keeps the conductivity positive, and its H¹ cost supplies what the readings cannot
tell. A good γ leaves a misfit of half the number of readings, as noise alone would.

The readings are simulated, with σ = 0.002 and m = 1.5 b(0.3, 0.7) - b(0.7, 0.25), where the bump
b(c) is exp(-30 |x - c|²).

## The optimality system

Each thermometer is a point source δᵢ of the adjoint, as strong as its misfit:

    -div(eᵐ ∇p) = Σ (Tᵢ - T(xᵢ)) δᵢ/σ²,  p = 0 on ∂Ω,
    γ (m - Δm) + eᵐ ∇T·∇p = 0,  ∂ₙm = 0 on ∂Ω.

Where ∇T is zero, the readings say nothing about m.

## What to expect

`pdeopt solve conductivity --cells 16 --refine 2` gives the objective 52.612. The control shows both
bumps, lower and wider than the true ones.
"""

from pathlib import Path

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem
from ufl import exp, grad, inner

READINGS = Path(__file__).parent.parent / "data" / "sensors.csv"


def build(domain, gamma=5.0, sigma=0.002):
    table = np.genfromtxt(READINGS, delimiter=",", names=True)
    points = np.column_stack([table["x"], table["y"]])
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, m, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dx = domain.dx(degree=2)
    return pdeopt.Problem(
        domain,
        state=T,
        control=m,
        measurements=[pdeopt.Measurements(T, points, table["temperature"], weights=sigma**-2)],
        objective=fem.Constant(domain.mesh, float(gamma))
        / 2
        * (inner(grad(m), grad(m)) + m**2)
        * dx,
        equation=(exp(m) * inner(grad(T), grad(v)) - 10 * v) * dx,
        bcs=[pdeopt.Dirichlet(T, 0.0)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=2))
