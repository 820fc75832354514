"""Nonlinear equations, objectives that are not convex, and Taylor tests."""

import casadi
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet
from pdeopt.discretization.systems.control import ControlSystem
from problems import semilinear_control
from testbed.ranks import on_one_rank, owned
from tests.cases import CASES, numbers
from tests.helpers import COMM, distance, highest, poisson, unknowns
from tests.marks import costly_among, costly_except


def coefficient_control(domain, ceiling=None):
    y, k, v, x = unknowns(domain, ("DG", 0))
    target = 0.1 * ufl.sin(np.pi * x[0]) * x[1]
    return pdeopt.Problem(
        domain,
        state=y,
        control=k,
        objective=(y - target) ** 2 / 2 * domain.lumped_dx + 1e-3 * (k - 1) ** 2 / 2 * domain.dx,
        equation=(k * inner(grad(y), grad(v)) - v) * domain.dx,
        bcs=[Dirichlet(y, 0.0)],
        constraints=[Bounds(k, 0.8, 1.2), *([Bounds(y, upper=ceiling)] if ceiling else [])],
    )


def ipopt_coefficient_control(domain, ceiling):
    """The same discrete problem, assembled by hand."""
    points, cells = domain.mesh.geometry.x[:, :2], domain.mesh.geometry.dofmaps[0]
    opti = casadi.Opti()
    y, k = opti.variable(len(points)), opti.variable(len(cells))
    target = 0.1 * np.sin(np.pi * points[:, 0]) * points[:, 1]
    residual, objective = casadi.MX.zeros(len(points)), 0
    for c, nodes in enumerate(cells.tolist()):
        affine = np.column_stack([np.ones(3), points[nodes]])
        area, slopes = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        residual[nodes] += area * (k[c] * (slopes.T @ slopes @ y[nodes]) - 1 / 3)
        objective += area * (
            casadi.sumsqr(y[nodes] - target[nodes]) / 6 + 1e-3 * (k[c] - 1) ** 2 / 2
        )
    inside = np.all((points > 1e-9) & (points < 1 - 1e-9), axis=1)
    opti.minimize(1e5 * objective)
    opti.subject_to(residual[np.flatnonzero(inside)] == 0)
    opti.subject_to(y[np.flatnonzero(~inside)] == 0)
    opti.subject_to(opti.bounded(0.8, k, 1.2))
    opti.subject_to(y <= (ceiling or 1e3))
    opti.set_initial(k, 1.0)
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0.0}
    opti.solver("ipopt", {"print_time": False, "expand": True}, settings)
    return opti.solve().value(objective)


@pytest.mark.parametrize(("ceiling", "tolerance"), [(None, 1e-8), (0.064, 1e-6)])
def test_coefficient_control_agrees_with_ipopt(ceiling, tolerance):
    expected = on_one_rank(
        lambda comm: ipopt_coefficient_control(pdeopt.unit_square(8, comm=comm), ceiling)
    )
    result = pdeopt.solve(coefficient_control(pdeopt.unit_square(8), ceiling))
    assert result.objective == pytest.approx(expected, rel=tolerance)


def quasilinear(domain):
    def equation(y, u, v, x):
        return ((1 + 10 * y**2) * inner(grad(y), grad(v)) + (ufl.exp(3 * y) - u) * v) * domain.dx(
            degree=2
        )

    return poisson(domain, lambda y, u, x: [Bounds(u, -60.0, 60.0)], 1e-5, equation=equation)


def bilinear(domain):
    def equation(y, u, v, x):
        return (inner(grad(y), grad(v)) + (u * y - 10) * v) * domain.dx

    return poisson(domain, lambda y, u, x: [Bounds(u, -10.0, 100.0)], 1e-5, equation=equation)


def robin_coefficient(domain):
    return poisson(
        domain,
        lambda y, u, x: [Bounds(u, 0.5, 10.0)],
        objective=lambda y, u, v, x: (y - x[0]) ** 4 * domain.dx + 1e-4 * u**2 * domain.ds,
        equation=lambda y, u, v, x: (
            (inner(grad(y), grad(v)) - 4 * v) * domain.dx + u * y * v * domain.ds
        ),
        bcs=lambda y, u, v, x: [],
    )


def nonlinear_dirichlet(domain):
    return poisson(
        domain,
        lambda y, u, x: [Bounds(y, upper=1.0)],
        objective=lambda y, u, v, x: (y - 3 * x[0] + 1) ** 2 * domain.dx + 1e-2 * u**2 * domain.ds,
        equation=lambda y, u, v, x: (inner(grad(y), grad(v)) + y**3 * v) * domain.dx,
        bcs=lambda y, u, v, x: [Dirichlet(y, ufl.sinh(u))],
    )


def reaction_rates(domain):
    y, _, v, x = unknowns(domain)
    rates = numbers(domain, 2)
    return pdeopt.Problem(
        domain,
        state=y,
        control=rates,
        objective=((y - x[0] * (1 - x[0])) ** 2 + 1e-5 * inner(rates, rates)) * domain.dx,
        equation=(ufl.exp(rates[0]) * inner(grad(y), grad(v)) + (rates[1] * y - 9) * v)
        * domain.dx(degree=2),
        bcs=[Dirichlet(y, 0.0)],
    )


NONLINEAR = [
    semilinear_control.build,
    quasilinear,
    bilinear,
    coefficient_control,
    robin_coefficient,
    nonlinear_dirichlet,
    reaction_rates,
]


@pytest.mark.parametrize("build", costly_among(NONLINEAR, reaction_rates, robin_coefficient))
def test_taylor_rates(build):
    problem = build(pdeopt.unit_square(8))
    report = pdeopt.check_derivatives(problem)
    assert report.gradient_rate == pytest.approx(2, abs=0.1)
    assert report.hessian_rate == pytest.approx(3, abs=0.2)
    assert not problem.control.x.array.any()


@pytest.mark.parametrize(
    "name",
    [
        "neumann_control",
        "dirichlet_control_through_an_expression",
        "five_heaters",
        "stokes",
        "distributed_and_boundary_controls",
    ],
)
def test_taylor_series_of_a_quadratic_is_exact(name):
    report = pdeopt.check_derivatives(CASES[name](COMM))
    assert report.gradient_rate == pytest.approx(2, abs=1e-3)
    assert report.hessian_rate == np.inf


def test_taylor_test_notices_a_wrong_hessian(monkeypatch):
    problem = bilinear(pdeopt.unit_square(8))
    exact = ControlSystem.jacobian

    def doubled_cost(self, x):
        hessian = exact(self, x)
        return hessian + {("control", "control"): hessian["control", "control"]}

    monkeypatch.setattr(ControlSystem, "jacobian", doubled_cost)
    assert not pdeopt.check_derivatives(problem).passed


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("build", costly_except(NONLINEAR, bilinear))
def test_cold_start_by_multigrid_finds_the_serial_nested_minimum(build):
    def nested(comm):
        return pdeopt.solve_nested(build, pdeopt.unit_square(3, comm=comm), 2).objective

    result = pdeopt.solve(build(pdeopt.unit_square(12)), linear_solver="multigrid")
    assert result.objective == pytest.approx(on_one_rank(nested), rel=1e-6)


def double_well(domain):
    """u = 0 is stationary. The minima are y = ±√0.75 and u = y."""
    return poisson(
        domain,
        objective=lambda y, u, v, x: ((y**2 - 1) ** 2 + 0.5 * u**2) * domain.lumped_dx,
        equation=lambda y, u, v, x: (
            inner(grad(y), grad(v)) * domain.dx + (y - u) * v * domain.lumped_dx
        ),
        bcs=lambda y, u, v, x: [],
    )


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_saddle_point_is_left(solver):
    result = pdeopt.solve(double_well(pdeopt.unit_square(8)), linear_solver=solver)
    assert result.objective == pytest.approx(0.25**2 + 0.5 * 0.75, rel=1e-8)
    assert highest(np.abs(np.abs(owned(result.state)) - np.sqrt(0.75))) < 1e-7


def test_the_plain_method_does_not_call_a_saddle_point_a_solution():
    with pytest.raises(pdeopt.ConvergenceError, match="saddle"):
        pdeopt.solve(double_well(pdeopt.unit_square(8)), globalization="none")


def concave(domain, constraints):
    def objective(y, u, v, x):
        return (1e-5 * u**2 - y**2) * domain.lumped_dx

    return poisson(domain, constraints, objective=objective)


def test_a_concave_quadratic_ends_at_a_bound():
    result = pdeopt.solve(concave(pdeopt.unit_square(8), lambda y, u, x: [Bounds(u, -1.0, 1.0)]))
    assert result.objective < 0
    assert highest(np.abs(np.abs(owned(result.control)) - 1) * (owned(result.state) != 0)) == 0


def test_an_unbounded_problem_raises():
    with pytest.raises(pdeopt.ConvergenceError):
        pdeopt.solve(concave(pdeopt.unit_square(8), lambda y, u, x: []), max_iterations=30)


def test_the_functions_give_the_start():
    domain = pdeopt.unit_square(8)
    for sign in (-1, 1):
        problem = double_well(domain)
        problem.control.x.array[:] = sign * 2.0
        minimum = fem.Function(problem.state.function_space)
        minimum.x.array[:] = sign * np.sqrt(0.75)
        assert distance(pdeopt.solve(problem).state, minimum) < 1e-7
