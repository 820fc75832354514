"""Identification of coefficients and constants, from starts that a new user would give."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet
from problems import conductivity, heat_sink, hyperelastic_constants
from testbed.nonconvex.family import random_problem
from testbed.nonconvex.independent import Reduced, ipopt
from testbed.nonconvex.maurer_mittelmann import EXAMPLES
from testbed.nonconvex.statement import Grid, Statement, square
from testbed.nonconvex.verdict import outcome
from testbed.ranks import on_one_rank, owned
from tests.helpers import COMM, highest, integrate, poisson, unknowns
from tests.marks import COSTLY, costly, costly_among

COSTS = {
    "H1": (lambda x: np.sin(3 * x[0]) * x[1], lambda z: 1e-6 * (z.slope + z.u**2) / 2),
    "total variation": (
        lambda x: np.log(4) * (x[0] > 0.5),
        lambda z: 1e-6 * z.m.sqrt(z.slope + 1e-3),
    ),
}


@pytest.mark.parametrize("name", costly_among(COSTS, "total variation"))
def test_log_conductivity_agrees_with_lbfgsb(name):
    grid, (truth, cost) = square(8), COSTS[name]
    parts = {
        "conductivity": lambda z: z.m.exp(z.u),
        "reaction": lambda z: -10.0,
        "boundary_value": 0.0,
    }
    zero = np.zeros(len(grid.points))
    data = Reduced(Statement(cost=lambda z: z.y, **parts), grid).state(truth(grid.points.T), zero)
    fields = {"data": lambda x: data[grid.numbers(x)]}
    statement = Statement(
        cost=lambda z: (z.y - z.data) ** 2 / 2, slope_cost=cost, fields=fields, **parts
    )
    reduced = Reduced(statement, grid)

    def scaled(u):
        objective, _, gradient = reduced.evaluate(u, data)
        return 1e6 * objective, 1e6 * gradient

    options = {"ftol": 1e-13, "gtol": 0.0, "maxcor": 80}
    expected = optimize.minimize(scaled, zero, jac=True, method="L-BFGS-B", options=options).fun
    result = pdeopt.solve(statement.build(pdeopt.unit_square(8)))
    assert 1e6 * result.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks={"B5": (), "D6": COSTLY}.get(n, pytest.mark.slow)) for n in EXAMPLES],
)
def test_maurer_and_mittelmann_agree_with_ipopt(name):
    """B5 is singular at the zero start, and D6 has the wrong solution zero."""
    expected = on_one_rank(lambda _: ipopt(EXAMPLES[name], square(16))[0])
    result = pdeopt.solve(EXAMPLES[name].build(pdeopt.unit_square(16)))
    assert result.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 15, 27, 46, 65, 76])
def test_a_hard_random_problem_ends_at_a_stationary_point(seed):
    domain = pdeopt.unit_square(16)
    grid = Grid(domain.mesh)
    assert outcome(random_problem(grid, seed)[1], domain, grid)[0] == "confirmed"


def test_a_control_is_moved_until_the_equation_has_a_solution():
    """Bratu's equation has none for u > 6.8."""
    statement = Statement(
        cost=lambda z: (z.y - 0.3) ** 2 + 1e-3 * z.u**2,
        reaction=lambda z: -z.u * z.m.exp(z.y),
        boundary_value=0.0,
        control_bounds=(0.0, 20.0),
    )
    expected = on_one_rank(lambda _: ipopt(statement, square(6))[0])
    problem = statement.build(pdeopt.unit_square(6))
    problem.control.x.array[:] = 15.0
    assert pdeopt.solve(problem).objective == pytest.approx(expected, rel=1e-8)


def test_constants_that_meet_the_data_exactly(shared_path):
    problem = hyperelastic_constants.build(pdeopt.unit_square(4))
    result = pdeopt.solve(problem)
    assert result.iterations < 25
    assert problem.control.value == pytest.approx([3, 10], rel=1e-8)
    problem.control.value = (1.0, 1.0)
    result.save(shared_path)
    for kept in (result, pdeopt.load_result(shared_path)):
        assert kept.control.value == pytest.approx([3, 10], rel=1e-8)


def rod(domain, conductivity=1.0, load=6.0):
    """-k y'' = f has the nodal values of (f/2k) x (1 - x), and y(0) = c adds c (1 - x)."""
    y, _, v, x = unknowns(domain)
    k, c = fem.Constant(domain.mesh, conductivity), fem.Constant(domain.mesh, 0.0)
    return pdeopt.Problem(
        domain,
        state=y,
        control=[k, c],
        objective=(y - (x[0] + 2) * (1 - x[0])) ** 2 * domain.lumped_dx,
        equation=(k * inner(grad(y), grad(v)) - fem.Constant(domain.mesh, load) * v) * domain.dx,
        bcs=[Dirichlet(y, c, on="left"), Dirichlet(y, 0.0, on="right")],
    )


@costly
@pytest.mark.parametrize(("start", "load"), [(1.0, 6.0), (0.0, 6.0), (1e3, 6.0), (1e9, 6e10)])
def test_constants_as_controls_in_any_units(start, load):
    result = pdeopt.solve_nested(lambda d: rod(d, start, load), pdeopt.unit_interval(6), 1)
    assert [float(c.value) for c in result.control] == pytest.approx([load / 2, 2], rel=1e-7)


def test_a_bound_on_a_constant():
    problem = rod(pdeopt.unit_interval(6))
    problem.constraints = (Bounds(problem.control[0], upper=2.0),)
    assert pdeopt.solve(problem).control[0].value == 2.0


@pytest.mark.parametrize("diffusion", [1.0, 1e-4])
def test_constants_without_a_cost_in_a_linear_equation(diffusion):
    domain = pdeopt.unit_square(16)
    V, x = fem.functionspace(domain.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(domain.mesh)[0]
    y, v, exact = fem.Function(V), ufl.TestFunction(V), 1 + 2 * x + 3 * x**2
    k, b = fem.Constant(domain.mesh, diffusion), fem.Constant(domain.mesh, np.zeros(3))
    source = b[0] + b[1] * x + b[2] * x**2
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=b,
        objective=(y - exact) ** 2 * domain.dx,
        equation=(k * inner(grad(y), grad(v)) + (y - source) * v) * domain.dx,
        bcs=[Dirichlet(y, exact)],
    )
    assert pdeopt.solve(problem).control.value == pytest.approx([1 - 6 * diffusion, 2, 3], rel=1e-4)


@pytest.mark.parametrize("start", [0.0, 0.3])
def test_data_that_the_control_zero_meets_exactly(start):
    """Control, adjoint and objective all vanish, which leaves no scale but the state's."""
    domain, root = pdeopt.unit_interval(8), 2 ** (1 / 3)
    y, u, v, _ = unknowns(domain)
    u.x.array[:] = start
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - root) ** 2 + u**2) * domain.dx,
        equation=(y.dx(0) * v.dx(0) + (y**3 - 2 + y - root - u * y) * v) * domain.dx,
    )
    assert integrate(pdeopt.solve(problem).control ** 2 * domain.dx) < 1e-20


def test_the_shipped_conductivity_is_near_the_true_one():
    result = pdeopt.solve_nested(conductivity.build, pdeopt.unit_square(12), 1)
    x, dx = ufl.SpatialCoordinate(result.problem.domain.mesh), result.problem.domain.dx(degree=2)
    bumps = [
        ufl.exp(-30 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in ((0.3, 0.7), (0.7, 0.25))
    ]
    truth = 1.5 * bumps[0] - bumps[1]
    assert integrate((result.control - truth) ** 2 * dx) < 0.3**2 * integrate(truth**2 * dx)


@pytest.mark.slow
def test_the_heat_sink_spends_its_volume_on_a_sharp_design():
    domain = pdeopt.unit_square(24)
    result = pdeopt.solve(heat_sink.build(domain))
    design = result.control
    assert integrate(design * domain.dx) == pytest.approx(0.4, rel=1e-8)
    assert integrate(design * (1 - design) * domain.lumped_dx) < 0.02
    assert result.multiplier(1) > 0


def test_left_equals_right():
    domain = pdeopt.unit_square(6)

    def equation(y, u, v, x):
        trial = ufl.TrialFunction(y.function_space)
        return inner(grad(trial), grad(v)) * domain.dx == u * v * domain.lumped_dx

    first, second = (pdeopt.solve(poisson(domain, **kind)) for kind in ({}, {"equation": equation}))
    assert first.objective == pytest.approx(second.objective, rel=1e-12)


def test_a_kink_ends_the_solve_early_and_is_named():
    domain = pdeopt.unit_square(8)

    def objective(y, u, v, x):
        return ((y - x[0] + 0.5) ** 2 + 1e-4 * u**2 + 2e-3 * abs(u)) * domain.lumped_dx

    with pytest.raises(pdeopt.ConvergenceError, match=r"kink.*sparsity=") as failure:
        pdeopt.solve(poisson(domain, objective=objective))
    assert failure.value.result.iterations < 60


def test_an_objective_that_is_defined_only_for_a_solved_state():
    """The state is u, and ln² y + (u - 1)² vanishes at 1. A full step from 5 is negative."""
    domain = pdeopt.unit_square(4)
    problem = poisson(
        domain,
        objective=lambda y, u, v, x: (ufl.ln(y) ** 2 + 1e-3 * (u - 1) ** 2) * domain.lumped_dx,
        equation=lambda y, u, v, x: (
            inner(grad(y), grad(v)) * domain.dx + (y - u) * v * domain.lumped_dx
        ),
        bcs=lambda y, u, v, x: [],
    )
    problem.control.x.array[:] = 5.0
    assert highest(np.abs(pdeopt.solve(problem).control.x.array - 1)) < 1e-7


def test_a_checkpoint_of_a_descent_resumes(shared_path):
    def solve(**options):
        problem = conductivity.build(pdeopt.unit_square(8))
        return pdeopt.solve(problem, checkpoint=shared_path, checkpoint_interval=0, **options)

    with pytest.raises(pdeopt.ConvergenceError):
        solve(max_iterations=3)
    COMM.barrier()
    expected = pdeopt.solve(conductivity.build(pdeopt.unit_square(8))).objective
    assert solve().objective == pytest.approx(expected, rel=1e-8)


def tensile_test(domain, start, is_limited):
    """In pascals. The strain is uniform, so that every mesh meets the readings to rounding."""
    w, _, v, _ = unknowns(domain, state=("Lagrange", 1, (2,)))
    modulus, ratio = (fem.Constant(domain.mesh, value) for value in start)
    strain, points = ufl.sym(ufl.grad(w)), np.random.default_rng(1).random((20, 2))
    stress = modulus / (1 + ratio) * (strain + ratio / (1 - ratio) * ufl.div(w) * ufl.Identity(2))
    return pdeopt.Problem(
        domain,
        state=w,
        control=[modulus, ratio],
        measurements=[pdeopt.Measurements(w, points, points * (1, -0.3) * 1e8 / 2.1e11)],
        equation=ufl.inner(stress, ufl.grad(v)) * domain.dx - 1e8 * v[0] * domain.ds("right"),
        bcs=[pdeopt.Dirichlet(w[0], 0.0, on="left"), pdeopt.Dirichlet(w[1], 0.0, on="bottom")],
        constraints=[pdeopt.Bounds(ratio, 0.0, 0.49), *[pdeopt.Bounds(w[0], upper=1)] * is_limited],
    )


@costly
@pytest.mark.parametrize("is_limited", [False, True])
@pytest.mark.parametrize("start", [(1e11, 0.2), (2.1e11, 0.3)], ids=["far", "exact"])
def test_a_level_may_start_where_the_data_are_met_exactly(start, is_limited):
    build = partial(tensile_test, start=start, is_limited=is_limited)
    result = pdeopt.solve_nested(build, pdeopt.unit_square(4), 2)
    assert list(map(float, result.control)) == pytest.approx([2.1e11, 0.3], rel=1e-8)
    assert [level.iterations <= 2 for level in (result.levels[1], result)] == [True, True]
    assert not highest(owned(result.active_set(0)))


@pytest.mark.two_ranks
@pytest.mark.parametrize(("sparsity", "integrals"), [(2e-3, 0), (0.0, 3), (2e-3, 3)])
def test_a_coefficient_with_an_l1_cost_or_integral_bounds_agrees_with_slsqp(sparsity, integrals):
    grid, domain = square(4), pdeopt.unit_square(4)
    statement = Statement(
        cost=lambda z: (z.y - z.x[0]) ** 2 + 1e-2 * z.u**2,
        conductivity=lambda z: z.m.exp(z.u),
        reaction=lambda z: -10.0,
        boundary_value=0.0,
    )
    reduced, size = Reduced(statement, grid), len(grid.points)
    weights = [lambda x: 1.0, lambda x: 2 * x[0], lambda x: 3 * x[1] ** 2][:integrals]
    rows = np.reshape([grid.mass * w(grid.points.T) for w in weights], (-1, size))

    def of_positive_and_negative_part(parts):
        objective, _, gradient = reduced.evaluate(parts[:size] - parts[size:], np.zeros(size))
        prices = sparsity * np.tile(grid.mass, 2)
        return 1e3 * (objective + prices @ parts), 1e3 * (np.r_[gradient, -gradient] + prices)

    expected = optimize.minimize(
        of_positive_and_negative_part,
        np.zeros(2 * size),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0.0),
        constraints=[optimize.LinearConstraint(np.hstack([rows, -rows]), 0.5)] if weights else [],
        options={"ftol": 1e-13, "maxiter": 1000},
    ).fun
    plain, x = statement.build(domain), ufl.SpatialCoordinate(domain.mesh)
    same = {n: getattr(plain, n) for n in ("state", "control", "objective", "equation", "bcs")}
    budgets = [
        pdeopt.IntegralBounds(w(x) * plain.control * domain.lumped_dx, lower=0.5) for w in weights
    ]
    problem = pdeopt.Problem(domain, constraints=budgets, sparsity=sparsity, **same)
    assert "in the controls alone" in pdeopt.describe_linear_solver(problem)
    assert 1e3 * pdeopt.solve(problem).objective == pytest.approx(expected, rel=1e-7)
