"""Neither units nor the mesh size change the work or the answer."""

from functools import cache, partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from problems import boundary_control, control_constraints, mixed_constraints, semilinear_control
from tests.helpers import unknowns
from tests.marks import costly


@cache
def solve_in_units(kind, solver, state=1.0, control=1.0, objective=1.0, length=1.0):
    """The objective in the original units, and the steps."""
    mesh = pdeopt.unit_square(20).mesh
    mesh.geometry.x[:] *= length
    domain = pdeopt.Domain(mesh)
    y, u, v, x = unknowns(domain)
    Y, U, J, L = (fem.Constant(mesh, factor) for factor in (state, control, objective, length))
    target, dx = ufl.sin(5 * x[0] / L) + ufl.cos(4 * x[1] / L), domain.lumped_dx
    constraints = {
        "control": [pdeopt.Bounds(u, -20 * control, 10 * control)],
        "state": [pdeopt.Bounds(y, upper=0.1 * state), pdeopt.Bounds(u, lower=-25 * control)],
        "gradient": [pdeopt.NormBound(grad(y), 1.5 * state / length)],
        "mixed": [pdeopt.Bounds(1e-3 * Y / U * u + y, -0.3 * state, 0.2 * state)],
    }
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=J / L**2 * ((y / Y - target) ** 2 + 1e-4 * (u / U) ** 2) * dx,
        equation=inner(grad(y), grad(v)) * domain.dx - Y / U / L**2 * u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=constraints[kind],
    )
    result = pdeopt.solve(problem, linear_solver=solver)
    return result.objective / objective, result.iterations


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("quantity", ["state", "control", "objective", "length"])
@pytest.mark.parametrize("kind", ["control", "state", "gradient", "mixed"])
@pytest.mark.serial
def test_units(kind, quantity, solver):
    optimum, steps = solve_in_units(kind, "direct")
    for factor in (1e-6, 1e6):
        scaled_optimum, scaled_steps = solve_in_units(kind, solver, **{quantity: factor})
        assert scaled_optimum == pytest.approx(
            optimum, rel=1e-8 if kind in ("control", "mixed") else 1e-6
        )
        assert abs(scaled_steps - steps) <= (1 if solver == "direct" else 4)


@costly
@pytest.mark.parametrize(
    "build",
    [
        partial(control_constraints.build, alpha=1e-2),
        partial(control_constraints.build, alpha=1e-6),
        partial(control_constraints.build, alpha=1e-8),
        mixed_constraints.build,
        boundary_control.build,
    ],
    ids=["1e-2", "1e-6", "1e-8", "mixed", "neumann"],
)
def test_work_per_level_is_flat(build):
    result = pdeopt.solve_nested(build, pdeopt.unit_square(16), 3, linear_solver="multigrid")
    levels = [result.levels[-1], result]
    assert np.ptp([level.iterations for level in levels]) <= 2
    for level in levels:
        assert level.iterations <= 5
        assert level.linear_iterations <= 6 * level.iterations + 4


def test_work_per_level_does_not_grow_for_a_nonlinear_equation():
    """The descent also solves the state equation, at its start and after each step."""
    build = partial(semilinear_control.build, ceiling=None)
    result = pdeopt.solve_nested(build, pdeopt.unit_square(16), 3, linear_solver="multigrid")
    coarser = result.levels[-1]
    assert result.iterations <= coarser.iterations <= 5
    assert result.linear_iterations <= coarser.linear_iterations


@pytest.mark.parametrize("solver", ["auto", "multigrid"])
def test_tiny_control_cost(solver):
    problem = control_constraints.build(pdeopt.unit_square(51), "3b")
    assert pdeopt.solve(problem, linear_solver=solver).objective == pytest.approx(
        0.0579506126, abs=1e-10
    )
