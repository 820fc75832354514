"""The two constants of a rubber block, from the motion of three marks on it.

The block is clamped on its left side and pulled at its right. In plane strain, its displacement y
minimizes the neo-Hookean energy

    E(y) = ∫ (μ/2)(|F|² - 2) - μ ln J + (λ/2)(ln J)² dx - ∫ t·y ds,

with F = I + ∇y and J = det F. The control is one `fem.Constant` with both numbers. It is fitted to
the displacements dᵢ of the marks at xᵢ:

    minimize ½ Σ |y(xᵢ) - dᵢ|²  subject to  E′(y) = 0,  μ ≥ 0.1,  λ ≥ 0.1.

## The optimality system

The adjoint p is the response of the stretched block to the misfits, as point forces δᵢ. Away from
the bounds, neither constant's stress does work on it:

    E″(y) p = Σ (dᵢ - y(xᵢ)) δᵢ,
    ∫ (F - F⁻ᵀ) : ∇p dx = 0,  ∫ ln J F⁻ᵀ : ∇p dx = 0.

## What to expect

The marks' displacements are simulated on the same mesh, with μ = 3 and λ = 10. So
`pdeopt solve hyperelastic_constants --refine 1` must give these numbers back, from the guess
μ = λ = 1, and an objective that is zero but for rounding.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

MARKS = np.array([[1.0, 0.0], [1.0, 1.0], [0.5, 1.0]])


def default_domain(cells=8):
    return pdeopt.unit_square(cells)


def balance(domain, y, mu, lam):
    F = ufl.Identity(2) + grad(y)
    dilation = ufl.ln(ufl.det(F))
    density = mu / 2 * (inner(F, F) - 2) - mu * dilation + lam / 2 * dilation**2
    energy = density * domain.dx(degree=2) - inner(ufl.as_vector([2, 0.3]), y) * domain.ds("right")
    return {
        "state": y,
        "equation": ufl.derivative(energy, y, ufl.TestFunction(y.function_space)),
        "bcs": [pdeopt.Dirichlet(y, 0.0, on="left")],
    }


def build(domain, true_mu=3.0, true_lambda=10.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    truth = [fem.Constant(domain.mesh, float(value)) for value in (true_mu, true_lambda)]
    simulated = pdeopt.solve(pdeopt.Problem(domain, **balance(domain, fem.Function(V), *truth)))
    y, constants = fem.Function(V), fem.Constant(domain.mesh, (1.0, 1.0))
    return pdeopt.Problem(
        domain,
        control=constants,
        measurements=[pdeopt.Measurements(y, MARKS, pdeopt.evaluate(simulated.state, MARKS))],
        constraints=[pdeopt.Bounds(constants, lower=0.1)],
        **balance(domain, y, *constants),
    )


if __name__ == "__main__":
    print("μ, λ =", pdeopt.solve(build(default_domain(16))).control.value)
