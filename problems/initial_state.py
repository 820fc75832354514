"""Where a substance was spilled, from what 49 sensors read of it later.

    minimize Σ (y(xᵢ, tⱼ) - yᵢⱼ)²/(2σ²) + (γ/2)‖u‖²
    subject to  ∂y/∂t - κ Δy = 0,  y = 0 on ∂Ω,  y(0) = u,  u ≥ 0.

Diffusion erases detail, so many initial states fit the readings. The cost picks a small one, and
the bound removes the ripples around it. The scheme must be implicit Euler. Crank-Nicolson hardly
damps the finest waves, so the control would use them to fit the noise.

The readings are simulated: the exact solution for two Gaussian spots, of heights 1 and 0.6 at
(0.35, 0.65) and (0.7, 0.3), plus noise with σ = 0.002.

## The optimality system

The adjoint runs backwards in time. Each reading is a source δᵢⱼ at its place and time, as strong as
its misfit. What arrives at the start is the control, but for its bound:

    -∂p/∂t - κ Δp = Σ (yᵢⱼ - y(xᵢ, tⱼ)) δᵢⱼ/σ²,  p = 0 on ∂Ω and after the last reading,
    u = max(p(0)/γ, 0).

## What to expect

`pdeopt solve initial_state --cells 16 --refine 2` gives the objective 200.26. The control shows
both spots in their places, and is zero on much of the rest.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem

DIFFUSIVITY, NOISE, TIMES = 0.01, 0.002, np.array([0.4, 0.6, 0.8, 1.0])
SENSORS = np.mgrid[1:8, 1:8].reshape(2, -1).T / 8
SPOTS, WIDTH = [(1.0, 0.35, 0.65), (0.6, 0.7, 0.3)], 0.08


def concentration(points, t):
    """The exact solution, as a product of sine series."""
    waves = np.pi * np.arange(1, 40)
    decay = 2 * WIDTH * np.sqrt(2 * np.pi) * np.exp(-(waves**2) * (WIDTH**2 / 2 + DIFFUSIVITY * t))

    def profile(x, centre):
        return np.sin(np.outer(x, waves)) @ (decay * np.sin(waves * centre))

    return sum(top * profile(points[:, 0], a) * profile(points[:, 1], b) for top, a, b in SPOTS)


def build(domain, gamma=1e4, steps=20):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    time = pdeopt.Time(domain, TIMES[-1], steps)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    readings = np.array([concentration(SENSORS, t) for t in TIMES])
    readings += np.random.default_rng(0).normal(0.0, NOISE, readings.shape)
    diffusion = DIFFUSIVITY * ufl.inner(ufl.grad(y), ufl.grad(v))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        time=time,
        initial=u,
        measurements=[pdeopt.Measurements(y, SENSORS, readings, NOISE**-2, times=TIMES)],
        terminal=fem.Constant(domain.mesh, float(gamma)) * u**2 / 2 * domain.lumped_dx,
        equation=(time.derivative(y) * v + diffusion) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, lower=0.0)],
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=1))
