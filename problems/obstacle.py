"""Obstacle problems: a membrane that may not pass a surface.

There is no control. The membrane y takes the shape of least energy that the obstacle ψ allows.
Under a load f,

    minimize ½‖∇y‖² - ∫ f y dx  subject to  y ≥ ψ.

| example | problem | solution |
|---|---|---|
| sphere | min ½‖∇y‖² on (-2, 2)², y above a hemisphere | `sphere_solution` |
| torsion | min ½‖∇y‖² - c∫y, y within the distance to the edge | -0.4183868 (c = 5, 99 cells) |
| bratu | -Δy = exp(-y) where y > -4, from Kanzow and Petra (2004) | no contact; max y = 0.06989 |
| bratu-contact | -Δy = 10 exp(y) where 0 < y < 1, MCPLIB's bratu | ∫y = 0.565671 (76 cells) |

The first two are given by an energy, the others by an equation.

## The optimality system

At each point, either the membrane is free and in balance, or it touches:

    -Δy - f ≥ 0,  y ≥ ψ,  (Δy + f)(y - ψ) = 0.

At a lower obstacle the equation's residual is positive: it is the contact force. The multiplier is
its negative. A problem that is given by an equation is just these conditions, and needs no energy.

## What to expect

`pdeopt solve obstacle --cells 16 --refine 3` gives the objective 1.97375. In the limit of fine
meshes, the membrane touches the sphere on a disc of radius 0.698.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from ufl import conditional, exp, grad, inner, min_value, sqrt


def build(domain, example="sphere", twist=5.0):
    """`domain` is the unit square, which the sphere's example stretches to (-2, 2)²."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    energy, tension = inner(grad(y), grad(y)) / 2 * domain.dx, inner(grad(y), grad(v)) * domain.dx
    distance = min_value(min_value(x[0], 1 - x[0]), min_value(x[1], 1 - x[1]))
    load = fem.Constant(domain.mesh, float(twist)) * y * domain.dx
    examples = {  # The form, the bounds and the boundary value.
        "sphere": ({"objective": energy}, (hemisphere(x), None), sphere_solution(x)),
        "torsion": ({"objective": energy - load}, (-distance, distance), 0.0),
        "bratu": ({"equation": tension - exp(-y) * v * domain.lumped_dx}, (-4.0, None), 0.0),
        "bratu-contact": (
            {"equation": tension - 10 * exp(y) * v * domain.lumped_dx},
            (0.0, 1.0),
            0.0,
        ),
    }
    if example not in examples:
        raise pdeopt.ProblemError(f"The examples are {', '.join(examples)}.")
    form, bounds, edge = examples[example]
    if example == "bratu-contact":
        y.x.array[:] = 0.5
    return pdeopt.Problem(
        domain,
        state=y,
        bcs=[pdeopt.Dirichlet(y, edge)],
        constraints=[pdeopt.Bounds(y, *bounds)],
        **form,
    )


def exact(domain, example="sphere"):
    x = ufl.SpatialCoordinate(domain.mesh)
    return {"state": sphere_solution(x)} if example == "sphere" else None


def radius(x):
    return 4 * sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)


def hemisphere(x):
    """√(1 - r²), continued by its tangent beyond r = 0.9."""
    r, height = radius(x), 0.19**0.5
    return conditional(r <= 0.9, sqrt(abs(1 - r**2)), height - 0.9 / height * (r - 0.9))


def sphere_solution(x):
    r = radius(x)
    return conditional(r <= 0.697965148223374, hemisphere(x), 0.680259411891719 * ufl.ln(2 / r))


if __name__ == "__main__":
    print(pdeopt.solve_nested(build, pdeopt.unit_square(16), refinements=3))
