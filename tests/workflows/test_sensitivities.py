"""Derivatives of the optimum, against central differences of solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, IntegralBounds, NormBound
from problems import control_constraints
from testbed.ranks import owned
from tests.helpers import highest, poisson, unknowns

VALUES = {"alpha": 1e-3, "conductivity": 1.3, "bound": 1.0, "edge": 0.02, "beta": 1e-3}
CONSTRAINTS = {
    "control": lambda y, u, b, dx: [Bounds(u, -5.0, 4 * b)],
    "mixed": lambda y, u, b, dx: [Bounds(0.01 * b * u + y, upper=0.1 * b)],
    "state": lambda y, u, b, dx: [Bounds(y, upper=0.06 * b)],
    "gradient": lambda y, u, b, dx: [NormBound(grad(y), 0.9 * b)],
    "sparse budget": lambda y, u, b, dx: [Bounds(u, upper=3 * b), IntegralBounds(u * dx, b, b)],
}


def stated(kind, is_nonlinear=False):
    domain = pdeopt.unit_square(9)
    c = {name: fem.Constant(domain.mesh, value) for name, value in VALUES.items()}
    y, u, v, x = unknowns(domain)
    dx, target = domain.lumped_dx, ufl.sin(5 * x[0]) + ufl.cos(4 * x[1])
    reaction = 30 * c["conductivity"] * y**3 if is_nonlinear else 0
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + c["alpha"] * u**2) / 2 * dx,
        equation=c["conductivity"] * inner(grad(y), grad(v)) * domain.dx + (reaction - u) * v * dx,
        bcs=[pdeopt.Dirichlet(y, c["edge"] * x[0])],
        constraints=CONSTRAINTS[kind](y, u, c["bound"], dx),
        sparsity=c["beta"] if "sparse" in kind else 0.0,
    )
    return problem, c


def check_against_differences(problem, constant, **options):
    result = pdeopt.solve(problem, tolerance=1e-12)
    found = pdeopt.sensitivity(result, constant, **options)
    value, ends = float(constant), []
    for constant.value in (value * (1 - 1e-4), value * (1 + 1e-4)):
        ends.append(pdeopt.solve(problem, tolerance=1e-12, start=result))
    constant.value = value
    assert found.is_differentiable
    rate = (ends[1].objective - ends[0].objective) / (2e-4 * value)
    assert found.objective == pytest.approx(rate, rel=1e-5)
    for name in ("state", "control") if problem.control is not None else ("state",):
        rates = (owned(getattr(ends[1], name)) - owned(getattr(ends[0], name))) / (2e-4 * value)
        assert highest(abs(owned(getattr(found, name)) - rates)) < 1e-5 * highest(abs(rates))


@pytest.mark.parametrize("name", ["alpha", "conductivity", "bound"])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_each_kind_of_constraint(kind, name):
    problem, constants = stated(kind)
    check_against_differences(problem, constants[name])


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(("kind", "name"), [("sparse budget", "beta"), ("state", "edge")])
def test_by_multigrid_on_a_nonlinear_problem(kind, name):
    problem, constants = stated(kind, is_nonlinear=True)
    check_against_differences(problem, constants[name], linear_solver="multigrid")


def test_dirichlet_control_and_an_obstacle():
    domain = pdeopt.unit_square(8)
    y, u, v, x = unknowns(domain)
    c, tension = fem.Constant(domain.mesh, 1.2), inner(grad(y), grad(v)) * domain.dx
    steered = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=(y - 3 * x[0] * x[1]) ** 2 * domain.dx + 1e-2 * u**2 * domain.lumped_ds,
        equation=c * tension - v * domain.dx,
        bcs=[pdeopt.Dirichlet(y, c * u)],
        constraints=[Bounds(u, upper=c)],
    )
    check_against_differences(steered, c)
    energy = (c * inner(grad(y), grad(y)) / 2 + 9 * y) * domain.dx
    floor, edge = Bounds(y, lower=-0.2 * c), pdeopt.Dirichlet(y, 0.1 * c)
    obstacle = pdeopt.Problem(domain, state=y, objective=energy, bcs=[edge], constraints=[floor])
    check_against_differences(obstacle, c)


@pytest.mark.parametrize(
    ("value", "direction", "step"),
    [((2e11, 0.3), (0, 1), 1e-5), ((1.0, 0.0), (0, 1), 1e-10), ((0.0, 0.3), (1, 0), 1e7)],
)
def test_the_scale_of_a_constant_does_not_matter(value, direction, step):
    domain = pdeopt.unit_square(6)
    c, scale = fem.Constant(domain.mesh, value), fem.Constant(domain.mesh, 1e-5 / step)

    def equation(y, u, v, x):
        factor = ufl.exp(scale * ufl.dot(c, fem.Constant(domain.mesh, np.array(direction, float))))
        return factor * inner(grad(y), grad(v)) * domain.dx - u * v * domain.lumped_dx

    problem = poisson(domain, equation=equation)
    found, ends = pdeopt.sensitivity(pdeopt.solve(problem), c, direction), []
    for c.value in (value + sign * step * np.array(direction) for sign in (-1, 1)):
        ends.append(pdeopt.solve(problem).objective)
    assert found.objective == pytest.approx((ends[1] - ends[0]) / (2 * step), rel=1e-5)


def test_it_says_where_two_bounds_meet():
    domain = pdeopt.unit_square(6)
    bound = fem.Constant(domain.mesh, 5.0)
    problem = poisson(domain, lambda y, u, x: [Bounds(u, upper=bound), Bounds(u, upper=5.0)])
    with pytest.warns(UserWarning, match="a kink"):
        assert not pdeopt.sensitivity(pdeopt.solve(problem), bound).is_differentiable


def test_it_says_where_strict_complementarity_fails():
    """Example 2 of Bergounioux, Ito and Kunisch: the bound is active, and its multiplier zero."""
    problem = control_constraints.build(pdeopt.unit_square(8), example="2")
    bound = fem.Constant(problem.domain.mesh, 0.0)
    problem.constraints = (Bounds(problem.control, upper=bound),)
    with pytest.warns(UserWarning, match="strict complementarity fails at 81 points"):
        found = pdeopt.sensitivity(pdeopt.solve(problem), bound)
    assert not found.is_differentiable
    assert found.objective == pytest.approx(0, abs=1e-10)


def test_degenerate_points_that_do_not_move_do_no_harm():
    """On the Dirichlet boundary the control, its bound and its multiplier are all zero."""
    problem = poisson(pdeopt.unit_square(8), lambda y, u, x: [Bounds(u, upper=0.0)])
    (alpha,) = problem.objective.constants()
    check_against_differences(problem, alpha)


def test_bad_requests():
    problem, constants = stated("control")
    result = pdeopt.solve(problem)
    before = owned(problem.control)
    for unused in (constants["beta"], 1e-3):
        with pytest.raises(pdeopt.ProblemError, match="Constant that the problem contains"):
            pdeopt.sensitivity(result, unused)
    with pytest.raises(pdeopt.ProblemError, match="direction must have shape"):
        pdeopt.sensitivity(result, constants["alpha"], (1, 2))
    constants["bound"].value = 1.1
    with pytest.raises(pdeopt.ProblemError, match="Solve it again"):
        pdeopt.sensitivity(result, constants["alpha"])
    assert np.array_equal(owned(problem.control), before)


def test_a_constant_without_a_cost_follows_the_target():
    """The source c gives the state c x (1 - x) / 2, so that it is twice the target's height."""
    domain = pdeopt.unit_interval(4)
    y, _, v, x = unknowns(domain, state=("Lagrange", 2))
    source, height = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, 1.5)
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=source,
        objective=(y - height * x[0] * (1 - x[0])) ** 2 * domain.dx,
        equation=(y.dx(0) * v.dx(0) - source * v) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
    )
    found = pdeopt.sensitivity(pdeopt.solve(problem), height)
    assert found.is_differentiable
    assert float(found.control) == pytest.approx(2.0, rel=1e-6)
