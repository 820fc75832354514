"""Bad input and failure give an error that names the cause, on every rank."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet, NormBound
from pdeopt.solvers.verdict import certificates
from tests.helpers import COMM, poisson, unknowns

pytestmark = pytest.mark.two_ranks


@pytest.fixture(scope="module")
def domain():
    return pdeopt.unit_square(8)


def spoiled(space):
    """A function that is NaN at one point, which only one rank owns."""
    function = fem.Function(space)
    function.interpolate(lambda x: np.where(np.hypot(x[0] - 0.25, x[1] - 0.75) < 1e-9, np.nan, 1.0))
    return function


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda y, u, x: [Bounds(u, 1.0, 0.0)], "crossed.*by 1 at"),
        (lambda y, u, x: [Bounds(u, x[0] * x[1], 0.9)], r"crossed.*by 0.1 at \(1, 1\)"),
        (
            lambda y, u, x: [Bounds(u, lower=2.0), Bounds(u, upper=1.0)],
            r"crossed.*constraints\[1\]",
        ),
        (lambda y, u, x: [Bounds(u, upper=spoiled(u.function_space))], r"NaN.*\(0.25, 0.75\)"),
        (lambda y, u, x: [Bounds(u, lower=np.nan)], "lower bound.*NaN"),
        (lambda y, u, x: [Bounds(u, upper=0.0, on="heater")], "no tag 'heater'"),
        (lambda y, u, x: [Bounds(u, upper=0.0, on=lambda x: x[0] > 2)], "marks no dof"),
        (lambda y, u, x: [Bounds(u)], "needs a lower or an upper"),
        (lambda y, u, x: [Bounds(u, upper="1")], "must be a number"),
        (lambda y, u, x: [Bounds(u, upper=x)], "must be a scalar"),
        (lambda y, u, x: [Bounds(u, upper=y)], "Move it into the expression"),
        (lambda y, u, x: [Bounds(x[0], upper=1.0)], "neither the state nor the control"),
        (lambda y, u, x: [Bounds(y, lower=0.1)], "infeasible.*by 0.1 at.*Dirichlet"),
        (lambda y, u, x: [Bounds(y, 0.1, 1e12)], "infeasible.*by 0.1 at"),
        (lambda y, u, x: [NormBound(grad(y), -1.0)], "negative"),
        (lambda y, u, x: [NormBound(grad(y), 1.0, on="top")], "holds in cells"),
        (lambda y, u, x: [Dirichlet(y, 0.0)], "constraints takes"),
    ],
)
def test_bad_constraint(domain, constraints, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve(poisson(domain, constraints))


def laplace(y, v):
    return inner(grad(y), grad(v)) * ufl.dx


@pytest.mark.parametrize(
    ("part", "make", "message"),
    [
        ("equation", lambda y, u, v, x: u * v * ufl.dx, "equation does not contain the state"),
        ("equation", lambda y, u, v, x: laplace(y, v), "does not contain the control"),
        (
            "equation",
            lambda y, u, v, x: laplace(ufl.TrialFunction(y.function_space), v),
            "no trial function",
        ),
        ("equation", lambda y, u, v, x: laplace(y, v) - u * ufl.dx, "linear in the test function"),
        ("equation", lambda y, u, v, x: laplace(y, v) - u * v * ufl.dx(3), "knows no tags"),
        (
            "equation",
            lambda y, u, v, x: laplace(y, v) - u * spoiled(y.function_space) * v * ufl.dx,
            "equation is NaN",
        ),
        ("objective", lambda y, u, v, x: u**2 * ufl.dx, "objective does not contain the state"),
        ("objective", lambda y, u, v, x: y**2, "Multiply it by a measure"),
        (
            "objective",
            lambda y, u, v, x: (y - spoiled(y.function_space)) ** 2 * ufl.dx,
            "objective is NaN.*near",
        ),
        (
            "objective",
            lambda y, u, v, x: unknowns(pdeopt.unit_square(3))[0] * ufl.dx,
            "another mesh",
        ),
        ("control", lambda y, u, v, x: y, "different Functions"),
        ("control", lambda y, u, v, x: 2 * u, "must be a dolfinx.fem.Function"),
        ("bcs", lambda y, u, v, x: [Dirichlet(y, 0.0, on="north")], "no tag 'north'.*'top'"),
        ("bcs", lambda y, u, v, x: [Dirichlet(y, np.inf)], "Dirichlet.*infinite"),
        ("bcs", lambda y, u, v, x: [Dirichlet(u, 0.0)], "applies to the state"),
    ],
)
def test_bad_form(domain, part, make, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve(poisson(domain, **{part: make}))


def test_missing_tag_of_a_measure(domain):
    with pytest.raises(pdeopt.ProblemError, match=r"no facet tag 7.*'left'"):
        domain.ds(7)
    with pytest.raises(pdeopt.ProblemError, match="no cell tag 'left'"):
        domain.lumped_dx("left")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 1e-9}, "Did you mean 'tolerance'"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"linear_solver": "mumps"}, "one of 'auto'"),
        ({"penalties": 1e8}, "list of positive numbers"),
        ({"max_iterations": -1}, "a count"),
    ],
)
def test_bad_option(domain, options, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve(poisson(domain), **options)


def test_failure_carries_the_last_iterate(domain):
    with pytest.raises(pdeopt.ConvergenceError, match="max_iterations = 1") as caught:
        pdeopt.solve(poisson(domain, lambda y, u, x: [Bounds(u, upper=0.0)]), max_iterations=1)
    result = caught.value.result
    assert (result.converged, result.iterations) == (False, 1)
    assert result.residual > 1e-3


def at_centre(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9


@pytest.mark.parametrize(
    ("constraints", "culprit", "shortfall"),
    [
        # For u = 1, the five-point scheme with h = 1/8 has 0.072783 at the centre.
        (lambda y, u, x: [Bounds(u, upper=1.0), Bounds(y, lower=0.1, on=at_centre)], 1, 0.027217),
        (lambda y, u, x: [Bounds(y, upper=0.0), Bounds(y, lower=1.0, on=at_centre)], 0, None),
        (lambda y, u, x: [Bounds(u, lower=1.0), NormBound(grad(y), 0.01)], 1, None),
    ],
)
def test_infeasible_problem(domain, constraints, culprit, shortfall):
    with pytest.raises(pdeopt.ConvergenceError, match="infeasible") as caught:
        pdeopt.solve(poisson(domain, constraints))
    found = re.search(
        rf"constraints\[{culprit}\] \(\w+\) is violated by (\S+) at (\(.*?\))", str(caught.value)
    )
    assert found
    if shortfall:
        assert float(found[1]) == pytest.approx(shortfall, rel=1e-2)
        assert found[2] == "(0.5, 0.5)"


def test_a_runaway_adjoint_excuses_no_wrong_state(domain, monkeypatch):
    monkeypatch.setattr(certificates, "proves_infeasible", lambda *_: False)
    problem = poisson(
        domain, lambda y, u, x: [Bounds(u, upper=1.0), Bounds(y, lower=0.1, on=at_centre)]
    )
    with pytest.raises(pdeopt.ConvergenceError, match="No feasible point was found"):
        pdeopt.solve(problem)


def test_a_callback_that_fails_on_one_rank_stops_all(domain):
    def callback(step):
        if COMM.rank == COMM.size - 1:
            raise KeyError("lost")

    with pytest.raises((KeyError, pdeopt.Error), match="lost"):
        pdeopt.solve(poisson(domain), callback=callback)


def test_bounds_on_a_quadratic_element_warn(domain):
    y, u, v, _x = unknowns(domain, state=("Lagrange", 2))
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - 1) ** 2 + 1e-3 * u**2) * domain.dx,
        equation=laplace(y, v) - u * v * domain.dx,
        bcs=[Dirichlet(y, 0.0)],
        constraints=[Bounds(y, upper=0.5)],
    )
    with pytest.warns(UserWarning, match="at the nodes only"):
        assert pdeopt.solve(problem).violation < 1e-6


def test_a_wrong_call_keeps_its_error_while_its_domain_is_freed():
    with pytest.raises(TypeError, match="refinements"):
        pdeopt.solve_nested(print, pdeopt.unit_square(2), refinments=1)
