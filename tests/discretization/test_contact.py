"""Bounds along the normal."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, grad, inner, sym

import pdeopt
from problems import hertz
from testbed.ranks import owned
from tests.helpers import highest, points_of, unknowns

pytestmark = pytest.mark.two_ranks


def pressed_block(domain, turn=0.0, component=None):
    """A block that is pressed onto a bump. Mesh and data are turned by an angle."""
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    domain.mesh.geometry.x[:, :2] = domain.mesh.geometry.x[:, :2] @ rotation
    along, up = (fem.Constant(domain.mesh, row) for row in rotation)
    w, _, _, x = unknowns(domain, state=("Lagrange", 1, (2,)))
    outwards = component(w) if component else ufl.dot(w, ufl.FacetNormal(domain.mesh))
    return pdeopt.Problem(
        domain,
        state=w,
        objective=(inner(sym(grad(w)), sym(grad(w))) + 0.75 * div(w) ** 2) * domain.dx,
        bcs=[pdeopt.Dirichlet(w, -0.03 * up, on="top")],
        constraints=[
            pdeopt.Bounds(outwards, upper=0.2 * (inner(x, along) - 0.5) ** 2, on="bottom")
        ],
    )


@pytest.mark.parametrize(("turn", "tolerance"), [(0.0, 1e-8), (0.6, 1e-6)])
def test_the_normal_is_a_component_in_the_blocks_own_axes(turn, tolerance):
    expected = pdeopt.solve(pressed_block(pdeopt.unit_square(32), component=lambda w: -w[1]))
    result = pdeopt.solve(pressed_block(pdeopt.unit_square(32), turn))
    assert result.objective == pytest.approx(expected.objective, rel=tolerance)


def test_the_pressure_is_hertzs():
    result = pdeopt.solve_nested(hertz.build, hertz.default_domain(), 3, linear_solver="multigrid")
    load, pressure = 0.006 * np.pi, result.multiplier(0)
    half_width = np.sqrt(4 * load * (1 - 0.3**2) / np.pi)
    peak, x = 2 * load / np.pi / half_width, points_of(pressure)[0] / half_width
    is_compared = (points_of(pressure)[1] < -0.97) & (owned(pressure) > 0) & (np.abs(x) < 0.9)
    misses = owned(pressure)[is_compared] / peak - np.sqrt(1 - x[is_compared] ** 2)
    assert 0 < highest(np.abs(misses)) < 0.03
    assert highest(x[owned(pressure) > 0]) == pytest.approx(1.0, abs=0.07)
    assert max(level.linear_iterations for level in (*result.levels[1:], result)) < 40
