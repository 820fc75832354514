"""Constraints that are not affine, against equivalent affine ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, IntegralBounds, NormBound
from tests.helpers import integrate, poisson


@pytest.fixture(scope="module")
def domain():
    return pdeopt.unit_square(8)


@pytest.mark.parametrize(
    ("nonlinear", "affine"),
    [
        (lambda y, u: Bounds(u**2, upper=100.0), lambda y, u: Bounds(u, -10.0, 10.0)),
        (lambda y, u: Bounds(ufl.exp(y), upper=np.exp(0.2)), lambda y, u: Bounds(y, upper=0.2)),
        (
            lambda y, u: Bounds(ufl.sinh((u + y) / 2), lower=-np.sinh(1)),
            lambda y, u: Bounds(u + y, lower=-2.0),
        ),
        (
            lambda y, u: NormBound((1 + inner(grad(y), grad(y))) * grad(y), upper=2.0),
            lambda y, u: NormBound(grad(y), upper=1.0),
        ),
    ],
    ids=["control", "state", "mixed", "flux"],
)
def test_the_same_set_written_in_two_ways(domain, nonlinear, affine):
    first, second = (
        pdeopt.solve(poisson(domain, lambda y, u, x, make=make: [make(y, u)]))
        for make in (nonlinear, affine)
    )
    assert first.objective == pytest.approx(second.objective, rel=2e-6)
    assert first.violation < 1e-4


def test_an_energy_budget_is_a_larger_cost(domain):
    """By Lagrange's rule, with the multiplier as the difference. It is also the optimum's rate."""
    limit = fem.Constant(domain.mesh, 25.0)

    def unconstrained(alpha):
        result = pdeopt.solve(poisson(domain, alpha=alpha))
        return result, integrate(result.control**2 * domain.lumped_dx)

    alpha = optimize.brentq(lambda a: unconstrained(a)[1] - 25, 1e-4, 1e-1, rtol=1e-12)
    price = (alpha - 1e-4) / 2
    result = pdeopt.solve(
        poisson(domain, lambda y, u, x: [IntegralBounds(u**2 * domain.lumped_dx, upper=limit)])
    )
    assert result.objective == pytest.approx(
        unconstrained(alpha)[0].objective - 25 * price, rel=1e-8
    )
    assert result.multiplier(0) == pytest.approx(price, rel=1e-6)
    assert pdeopt.sensitivity(result, limit).objective == pytest.approx(-price, rel=1e-5)


def test_constraints_that_cannot_hold(domain):
    def constraints(y, u, x):
        return [Bounds(u, 1.0, 2.0), IntegralBounds(u**2 * domain.lumped_dx, upper=0.5)]

    with pytest.raises(
        pdeopt.ConvergenceError, match=r"infeasible, at least near.*violated by 0\.5"
    ):
        pdeopt.solve(poisson(domain, constraints))


def test_the_papers_algorithms_refuse_them(domain):
    with pytest.raises(pdeopt.ProblemError, match="not affine"):
        pdeopt.solve(poisson(domain, lambda y, u, x: [Bounds(u**2, upper=100.0)]), lifting=True)
