"""The L1 cost and integral bounds, against an independent solver."""

from functools import cache, partial

import numpy as np
import pytest
import ufl
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, IntegralBounds
from pdeopt.solvers.active_set.globalization import Watchdog
from pdeopt.solvers.failures import Stalled
from problems import budget, sparse_control
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank, owned, total
from tests.helpers import highest, integrate, poisson, unknowns
from tests.marks import costly


def tracking(constraints, beta=0.0, alpha=1e-4):
    def build(domain):
        def stated(y, u, x):
            return constraints(y, u, domain.lumped_dx)

        return poisson(domain, stated, alpha, sparsity=lambda *_: beta)

    return build


def sparse_flux(domain):
    y, u, v, x = unknowns(domain)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(y - ufl.sin(5 * x[0])) ** 2 * domain.dx(degree=2) + 1e-2 * u**2 * domain.ds,
        equation=(inner(grad(y), grad(v)) + y * v) * domain.dx - u * v * domain.ds,
        constraints=[IntegralBounds((u + y - 1) * domain.ds("left"), lower=0.0)],
        sparsity=0.03,
    )


CASES = {
    "stadler": sparse_control.build,
    "budget": budget.build,
    "sparse_budget": partial(budget.build, beta=1e-3),
    "stadler_with_a_zero_mean": tracking(
        lambda y, u, dx: [Bounds(u, -15.0, 15.0), IntegralBounds(u * dx, 0.0, 0.0)], 2e-3
    ),
    "tiny_budget_at_a_high_price": tracking(
        lambda y, u, dx: [IntegralBounds(u * dx, 1e-3, 1e-3)], 1e3
    ),
    "a_budget_said_twice": tracking(
        lambda y, u, dx: (
            [IntegralBounds(k * u * dx, k, k) for k in (1, 2)]
            + [IntegralBounds(y * dx, upper=0.02)]
        ),
        1e-3,
    ),
    "slack_budget": tracking(lambda y, u, dx: [IntegralBounds(u * dx, -1e3, 1e3)]),
    "bounds_without_zero": tracking(lambda y, u, dx: [Bounds(u, 1.0, 9.0)], 2e-3),
    "bang_off_bang": tracking(lambda y, u, dx: [Bounds(u, -9.0, 9.0)], 2e-3, alpha=0.0),
    "mixed": tracking(lambda y, u, dx: [Bounds(0.01 * u + y, upper=0.2)], 2e-3),
    "state_bound": tracking(
        lambda y, u, dx: [Bounds(y, upper=0.1), IntegralBounds(y * dx, lower=0.0)], 2e-3
    ),
    "boundary": sparse_flux,
}


@cache
def expected(name):
    return on_one_rank(
        lambda comm: conic_optimum(CASES[name](pdeopt.unit_square(14, comm=comm))).objective
    )


def give_up(*_):
    raise Stalled


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid", "central path"])
@pytest.mark.parametrize("name", CASES)
def test_objective(name, solver, monkeypatch):
    if solver == "central path":
        monkeypatch.setattr(Watchdog, "advance", give_up)
    linear_solver = "multigrid" if solver == "multigrid" else "direct"
    result = pdeopt.solve(CASES[name](pdeopt.unit_square(14)), linear_solver=linear_solver)
    tolerance = 1e-6 if name == "state_bound" else 1e-8
    assert result.objective == pytest.approx(expected(name), rel=tolerance)
    assert result.violation <= tolerance


def test_the_control_is_zero_exactly_where_the_adjoint_is_small():
    result = pdeopt.solve(sparse_control.build(pdeopt.unit_square(24), limit=10.0))
    u, p = owned(result.control), owned(result.adjoint)
    assert total((u == 0) != (np.abs(p) <= 1e-3)) == 0
    assert 100 < total(u == 0) < 500
    shrunk = np.sign(p) * np.maximum(np.abs(p) - 1e-3, 0)
    assert highest(np.abs(u - np.clip(shrunk / 1e-4, -10, 10))) < 1e-8
    assert highest(np.abs(owned(result.multiplier(0)) - (shrunk - 1e-4 * u))) < 1e-12
    assert total(owned(result.active_set(0)) != (np.abs(u) == 10)) == 0


def test_a_budget_s_multiplier_is_its_price():
    domain = pdeopt.unit_square(12)
    result, less, more = (pdeopt.solve(budget.build(domain, budget=b)) for b in (5, 4.999, 5.001))
    assert result.active_set(1) is True
    assert integrate(result.control * domain.lumped_dx) == pytest.approx(5, rel=1e-9)
    assert result.multiplier(1) == pytest.approx((less.objective - more.objective) / 2e-3, rel=1e-6)


@costly
@pytest.mark.parametrize("name", ["stadler", "sparse_budget"])
def test_work_per_level_is_flat(name):
    result = pdeopt.solve_nested(CASES[name], pdeopt.unit_square(16), 3, linear_solver="multigrid")
    for level in [*result.levels[1:], result]:
        assert level.iterations <= 4
        assert level.linear_iterations <= 16


def test_a_membrane_with_a_given_volume():
    """-y'' is constant, so y = 6 V x (1 - x) at the nodes, up to the volume's quadrature error."""
    domain = pdeopt.unit_interval(10)
    y, *_ = unknowns(domain)
    volume = IntegralBounds(y * domain.dx, lower=1 - 1 / 100)
    energy, bcs = inner(grad(y), grad(y)) / 2 * domain.dx, [pdeopt.Dirichlet(y, 0.0)]
    problem = pdeopt.Problem(domain, state=y, objective=energy, bcs=bcs, constraints=[volume])
    for method in ("active-set", "least-squares"):
        result = pdeopt.solve(problem, method=method)
        assert highest(owned(result.state)) == pytest.approx(1.5, rel=1e-8)
        assert result.multiplier(volume) == pytest.approx(-12, rel=1e-8)


@pytest.mark.parametrize("is_descending", [False, True])
def test_a_sparse_semilinear_problem_meets_its_optimality_conditions(is_descending, monkeypatch):
    if is_descending:
        monkeypatch.setattr(Watchdog, "advance", give_up)
    domain = pdeopt.unit_square(10)

    def equation(y, u, v, x):
        return inner(grad(y), grad(v)) * domain.dx + (20 * y**3 - u) * v * domain.lumped_dx

    def constraints(y, u, x):
        return [IntegralBounds(u * domain.lumped_dx, upper=-2.0)]

    problem = poisson(domain, constraints, equation=equation, sparsity=lambda *_: 2e-3)
    assert pdeopt.check_derivatives(problem).passed
    result = pdeopt.solve(problem)
    drive = owned(result.adjoint) - result.multiplier(0)
    shrunk = np.sign(drive) * np.maximum(np.abs(drive) - 2e-3, 0)
    assert highest(np.abs(owned(result.control) - shrunk / 1e-4)) < 1e-5
    assert integrate(result.control * domain.lumped_dx) == pytest.approx(-2, rel=1e-8)


def test_the_cost_of_point_actuators_is_that_of_their_strengths():
    """With one at a node, y = u g, and the optimum is a shrinkage of one number."""
    domain = pdeopt.unit_interval(8)
    y, u, v, _ = unknowns(domain)
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - 1) ** 2 + u**2 / 16) / 2 * (middle := domain.dirac(0.5)),
        equation=y.dx(0) * v.dx(0) * domain.dx - u * v * middle,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[Bounds(u, 0.0, 0.0, on=lambda x: ~np.isclose(x[0], 0.5))],
        sparsity=1 / 8,
    )
    assert pdeopt.solve(problem).objective == pytest.approx(9 / 32 + 1 / 32 + 1 / 8, rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*at the nodes only")
def test_a_quadratic_control_pays_its_whole_cost_or_is_refused():
    def build(cell):
        domain = pdeopt.unit_square(3, cell=cell)
        y, u, v, _ = unknowns(domain, ("Lagrange", 2))
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=((y - 1) ** 2 + u**2) / 2 * domain.dx,
            equation=(inner(grad(y), grad(v)) + (y - u) * v) * domain.dx,
            sparsity=0.5,
        )

    # The solution is the constant y = u = 1/4.
    assert pdeopt.solve(build("quadrilateral")).objective == pytest.approx(7 / 16, rel=1e-8)
    with pytest.raises(pdeopt.ProblemError, match="Use degree 0 or 1"):
        pdeopt.solve(build("triangle"))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda y, u, dx: [Bounds(u, upper=1.0), IntegralBounds(u * dx, lower=2.0)],
        lambda y, u, dx: [IntegralBounds(u * dx, b, b) for b in (1.0, 1.01)],
    ],
)
def test_a_budget_out_of_reach_is_called_infeasible(constraints):
    build = tracking(constraints)
    with pytest.raises(pdeopt.ConvergenceError, match=r"infeasible.*violated by"):
        pdeopt.solve(build(pdeopt.unit_square(6)))


@pytest.mark.parametrize(
    ("constraints", "beta", "message"),
    [
        (lambda y, u, dx: [IntegralBounds(u, upper=1.0)], 0, "Multiply it by a measure"),
        (lambda y, u, dx: [IntegralBounds(u * dx, 2.0, 1.0)], 0, "crossed"),
        (lambda y, u, dx: [IntegralBounds(u * dx)], 0, "needs a lower or an upper"),
        (lambda y, u, dx: [IntegralBounds(u * dx, upper=y)], 0, "a number or a scalar Constant"),
        (lambda y, u, dx: [], -1.0, "zero or a positive number"),
        (lambda y, u, dx: [], (1.0, 2.0), "one for each"),
    ],
)
def test_bad_statement(constraints, beta, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve(tracking(constraints, beta)(pdeopt.unit_square(4)))
