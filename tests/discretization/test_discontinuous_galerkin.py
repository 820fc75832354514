"""States with jumps, and integrals over interior facets."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from ufl import avg, dot, grad, inner, jump, pi, sin

import pdeopt
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import COMM, integrate, l2_error, unknowns
from tests.marks import costly

pytestmark = pytest.mark.usefixtures("deep_multigrid")


def wave(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return sin(pi * x[0]) * sin(pi * x[1])


def interior_penalty(domain):
    """State and adjoint are the wave, and the control is the wave cut off at 0.5."""
    y, u, v, _ = unknowns(domain, ("DG", 1), ("DG", 1))
    n, h = ufl.FacetNormal(domain.mesh), ufl.CellDiameter(domain.mesh)
    s, dx = wave(domain), domain.dx(degree=4)
    source = u + 2 * pi**2 * s - ufl.min_value(s, 0.5)
    across = 10 / avg(h) * jump(y) * jump(v) - dot(avg(grad(y)), jump(v, n))
    across -= dot(avg(grad(v)), jump(y, n))
    outside = 20 / h * y * v - dot(grad(y), n) * v - dot(grad(v), n) * y
    inside = inner(grad(y), grad(v)) - source * v
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - (1 + 2 * pi**2) * s) ** 2 + u**2) / 2 * dx,
        equation=inside * dx + across * domain.dS + outside * domain.ds,
        constraints=[pdeopt.Bounds(u, upper=0.5)],
    )


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_optimum_is_clarabels(solver):
    expected = on_one_rank(
        lambda comm: conic_optimum(interior_penalty(pdeopt.unit_square(8, comm=comm))).objective
    )
    result = pdeopt.solve_nested(interior_penalty, pdeopt.unit_square(2), 2, linear_solver=solver)
    assert result.objective == pytest.approx(expected, rel=1e-8)


def test_orders_and_iterations():
    result, errors = pdeopt.solve_nested(interior_penalty, pdeopt.unit_square(8), 3), []
    for level in (result.levels[-1], result):
        domain, s = level.problem.domain, wave(level.problem.domain)
        pairs = [(level.state, s), (grad(level.state), grad(s)), (level.adjoint, s)]
        errors.append([l2_error(*pair, domain) for pair in pairs])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 1, 2], abs=0.1)
    assert 0 < result.linear_iterations < 15 * result.iterations


def with_a_cut(domain):
    """The line x = ½ is the interior tag "cut"."""
    facets = meshes.locate_entities(domain.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    return pdeopt.Domain(domain.mesh, None, meshes.meshtags(domain.mesh, 1, facets, 7), {"cut": 7})


def test_a_control_on_tagged_interior_facets():
    """A line source u bends y into a roof of height u/4."""

    def build(domain):
        y, u, v, x = unknowns(domain)
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=(y - ufl.min_value(x[0], 1 - x[0])) ** 2 * domain.dx
            + avg(u - 2) ** 2 * domain.dS("cut"),
            equation=inner(grad(y), grad(v)) * domain.dx - avg(u * v) * domain.dS("cut"),
            bcs=[pdeopt.Dirichlet(y, 0.0, on=lambda x: np.isclose(x[0] * (1 - x[0]), 0))],
            constraints=[pdeopt.Bounds(u, upper=1.0)],
        )

    result = pdeopt.solve_nested(build, with_a_cut(pdeopt.unit_square(4)), 2)
    assert result.objective == pytest.approx(1 + 1 / 48, rel=1e-8)


@costly
def test_adaptive_meshes_keep_their_interior_facets():
    result = pdeopt.solve_adaptive(interior_penalty, pdeopt.unit_square(4), max_dofs=600)
    domain = result.problem.domain
    sides = 3 * integrate(1 / ufl.CellVolume(domain.mesh) * domain.dx)
    each = 1 / ufl.FacetArea(domain.mesh)
    assert integrate(2 * avg(each) * domain.dS + each * domain.ds) == pytest.approx(sides)
    assert l2_error(result.state, wave(domain), domain) < 0.02


@pytest.mark.skipif(COMM.size == 1, reason="One rank needs no ghosts.")
def test_a_mesh_without_ghosts_is_refused():
    mesh = meshes.create_unit_square(COMM, 4, 4, ghost_mode=meshes.GhostMode.none)
    with pytest.raises(pdeopt.ProblemError, match="ghost"):
        interior_penalty(pdeopt.Domain(mesh))
