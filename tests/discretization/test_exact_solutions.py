"""Convergence to exact solutions under refinement."""

import numpy as np
import pytest
import ufl
from ufl import conditional, grad, inner, ln, pi

import pdeopt
from testbed.ranks import owned, total
from tests.helpers import disc, integrate, l2_error, points_of, unknowns
from tests.marks import COSTLY


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def troeltzsch_control(x):
    return ufl.max_value(0, ufl.min_value(12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 1 / 3, 1))


@pytest.mark.parametrize(
    ("element", "order"),
    [pytest.param(("DG", 0), 1.0, marks=COSTLY), (("Lagrange", 1), 1.5)],
    ids=str,
)
def test_control_bounds(element, order):
    """From Tröltzsch, Optimal Control of Partial Differential Equations (2010)."""

    def build(domain):
        y, u, v, x = unknowns(domain, element)
        dx, target = domain.dx(degree=6), 12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 142 / 3
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=((y - target) ** 2 + u**2) / 2 * dx - 12 * y * domain.ds,
            equation=(inner(grad(y), grad(v)) + (y - u - 1 + troeltzsch_control(x)) * v) * dx,
            constraints=[pdeopt.Bounds(u, 0.0, 1.0)],
        )

    result = pdeopt.solve_nested(build, pdeopt.unit_square(16), 3)
    errors = []
    for level in [*result.levels, result]:
        domain = pdeopt.Domain(level.state.function_space.mesh)
        errors.append(
            l2_error(level.control, troeltzsch_control(ufl.SpatialCoordinate(domain.mesh)), domain)
        )
    assert orders(errors).mean() == pytest.approx(order, abs=0.1)
    assert result.objective == pytest.approx(46201 / 45 - np.pi / 24, abs=1e-3)


def test_state_bound_with_a_point_multiplier():
    """From the OPTPDE collection. The multiplier is a unit mass at the origin."""
    alpha, errors, gaps = 0.1, [], []
    for cells in (8, 16, 32):
        domain = disc(cells, 1.0)
        y, u, v, x = unknowns(domain)
        r, dx = ufl.sqrt(inner(x, x)), domain.dx(degree=4)
        target = (r**2 * ln(r) - r**2 + 1) / (8 * pi * alpha)
        result = pdeopt.solve(
            pdeopt.Problem(
                domain,
                state=y,
                control=u,
                objective=((y - target) ** 2 + alpha * u**2) / 2 * dx,
                equation=(inner(grad(y), grad(v)) - u * v) * dx,
                bcs=[pdeopt.Dirichlet(y, 0.0)],
                constraints=[pdeopt.Bounds(y, lower=(1 - 2 * r) / (8 * pi * alpha))],
            )
        )
        errors.append(l2_error(result.control, -ln(r) / (2 * pi * alpha), domain))
        gaps.append(abs(result.objective - 1 / (16 * np.pi * alpha)))
    assert orders(errors).min() > 0.9
    assert orders(gaps).min() > 1
    assert integrate(result.multiplier(0) * domain.lumped_dx) == pytest.approx(-1, rel=2e-2)
    at_origin = np.linalg.norm(points_of(result.state), axis=0) < 1e-12
    assert total(owned(result.active_set(0)) != at_origin) == 0


def test_gradient_bound():
    """From Deckelnick, Günther and Hinze, Numer. Math. 111 (2009)."""
    errors, gaps = [], []
    for cells in (8, 16, 32):
        domain = disc(cells, 2.0)
        y, u, v, x = unknowns(domain, ("DG", 0))
        r, dx = ufl.sqrt(inner(x, x)), domain.dx(degree=4)
        target = conditional(r <= 1, 1 / 4 + ln(2.0) / 2 - r**2 / 4, ln(2 / r) / 2)
        result = pdeopt.solve(
            pdeopt.Problem(
                domain,
                state=y,
                control=u,
                objective=((y - target) ** 2 + u**2) / 2 * dx,
                equation=(inner(grad(y), grad(v)) - (u + conditional(r <= 1, 2.0, 0.0)) * v) * dx,
                bcs=[pdeopt.Dirichlet(y, 0.0)],
                constraints=[pdeopt.NormBound(grad(y), 0.5)],
            )
        )
        errors.append(l2_error(result.state, target, domain))
        gaps.append(abs(result.objective - np.pi / 2))
    assert orders(errors).min() > 0.8
    assert orders(gaps).min() > 0.8
    assert gaps[-1] < 0.1 * np.pi / 2
