"""The papers' examples with an upper bound on the control.

The control is drawn towards a wish u_d, and stopped by the bound b. The examples make this hard in
different ways.

    minimize ½‖y - z‖² + (α/2)‖u - u_d‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,  u ≤ b.

Vertex quadrature on the unit square gives the papers' five-point scheme.

| example | from | cells | optimum |
|---|---|---|---|
| 1a | Bergounioux, Ito, Kunisch, SIAM J. Control Optim. 37 (1999) | 51 | 0.04190712 |
| 1b | the same: a small cost, and a wish u_d beyond the bound | 51 | 0.03019764 |
| 2 | the same: the bound is active everywhere, yet its multiplier is zero | 51 | 0.04296739 |
| 3a, 3b | the same: tiny costs | 51 | 0.05839438, 0.05795061 |
| flat, saddle | Hintermüller, Ito, Kunisch, SIAM J. Optim. 13 (2002) | 100 | 0.36355, 0.37586 |

## The optimality system

    -Δp = z - y,  p = 0 on ∂Ω,  u = min(u_d + p/α, b).

The bound's multiplier is λ = p - α(u - u_d). Example 2 chooses u_d so that u = b and λ = 0 hold
everywhere at once. Rounding alone then decides which points look active.

## What to expect

`pdeopt solve control_constraints` gives the objective 0.04190712. Choose another row of the table
with `--set example=3b`.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from ufl import cos, exp, grad, inner, pi, sin


def default_domain(cells=51):
    return pdeopt.unit_square(cells)


def build(domain, example="1a", alpha=None):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    waves = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6
    ridges = (
        200 * ufl.conditional(x[0] <= 0.5, x[0], x[0] - 1) * x[1] * (x[0] - 0.5) ** 2 * (1 - x[1])
    )
    swell = sin(5 * x[0]) + cos(4 * x[1])
    examples = {  # z, u_d, b, α
        "1a": (waves, 0.0, 0.0, 1e-2),
        "1b": (waves, 1.0, 0.0, 1e-6),
        "2": (waves, 0.0, 0.0, 1e-2),
        "3a": (ridges, 0.0, 1.0, 1e-6),
        "3b": (ridges, 0.0, 1.0, 1e-10),
        "flat": (swell, 0.0, 0.0, 1e-5),
        "saddle": (swell, 0.0, x[0] * x[1] - 1, 1e-5),
    }
    if example not in examples:
        raise pdeopt.ProblemError(f"The examples are {', '.join(examples)}.")
    target, wish, bound, default_alpha = examples[example]
    cost = fem.Constant(domain.mesh, float(default_alpha if alpha is None else alpha))
    wish = (
        -adjoint_of_zero(domain, V, target) / cost
        if example == "2"
        else fem.Constant(domain.mesh, wish)
    )
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + cost * (u - wish) ** 2) / 2 * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, upper=bound)],
    )


def adjoint_of_zero(domain, V, target):
    """The discrete p with -Δp = z. With u_d = -p/α, the unconstrained optimum is u = 0."""
    p, q, topology = ufl.TrialFunction(V), ufl.TestFunction(V), domain.mesh.topology
    boundary = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    return LinearProblem(
        inner(grad(p), grad(q)) * domain.dx,
        target * q * domain.lumped_dx,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="degenerate_example_",
    ).solve()


if __name__ == "__main__":
    print(pdeopt.solve(build(default_domain())))
