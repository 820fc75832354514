"""Hertz contact: an elastic cylinder that rests on a rigid floor under its own weight.

    minimize ∫ ½ σ(w) : ε(w) + g w₂ dx  subject to  w·n ≤ gap on the lower rim.

The section is the unit disc, in plane strain with Young's modulus 1, and the gap is the distance to
the floor along the normal. The bound's multiplier is the contact pressure. Nothing but the floor
holds the cylinder, and nothing at all keeps it from turning, so the result has no mean rotation.

For the load P = πg, Hertz's theory gives the half-width a = √(4P(1 - ν²)/π) of the contact, and the
pressure (2P/πa) √(1 - x₁²/a²). See Johnson, Contact Mechanics (1985), section 4.2.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import div, grad, inner, sym


def default_domain(cells=8):
    return pdeopt.disc(cells)


def lower_rim(x):
    return x[1] < -0.7


def build(domain, weight=0.006, poisson_ratio=0.3):
    mesh = domain.mesh
    w = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    g, nu = (fem.Constant(mesh, float(value)) for value in (weight, poisson_ratio))
    strain, x = sym(grad(w)), ufl.SpatialCoordinate(mesh)
    energy = (inner(strain, strain) + nu / (1 - 2 * nu) * div(w) ** 2) / (2 * (1 + nu))
    floor = pdeopt.Bounds(ufl.dot(w, ufl.FacetNormal(mesh)), upper=-1 / x[1] - 1, on=lower_rim)
    return pdeopt.Problem(
        domain, state=w, objective=(energy + g * w[1]) * domain.dx, constraints=[floor]
    )


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, default_domain(), refinements=3))
