"""`tolerance="mesh"`."""

from functools import partial

import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner, pi, sin

import pdeopt
from pdeopt.workflows import mesh_tolerance
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank

pytestmark = pytest.mark.two_ranks


def corridor(domain, kelvins=1.0, watts=1.0):
    V, x = fem.functionspace(domain.mesh, ("P", 1)), ufl.SpatialCoordinate(domain.mesh)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    size, power = (fem.Constant(domain.mesh, unit) for unit in (kelvins, watts))
    target = sin(2 * pi * x[0]) * sin(pi * x[1])
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y / size - target) ** 2 + 1e-5 * (u / power) ** 2) * domain.dx(degree=4),
        equation=(inner(grad(y / size), grad(v)) - u / power * v) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(y, -size / 2, size / 2), pdeopt.Bounds(u, upper=40 * power)],
    )


@pytest.fixture(scope="module")
def optima():
    def solve_all(comm):
        domains = [pdeopt.unit_square(4, comm=comm)]
        for _ in range(3):
            domains.append(domains[-1].refine())
        return [conic_optimum(corridor(domain)).objective for domain in domains]

    return on_one_rank(solve_all)


def solved(build=corridor, **options):
    return pdeopt.solve_nested(build, pdeopt.unit_square(4), 3, **options)


def assert_within_a_tenth_of_the_change(result, optima):
    levels = (*result.levels, result)
    for level, before, optimum in zip(levels[1:], optima, optima[1:], strict=False):
        assert abs(level.objective - optimum) <= 0.1 * abs(optimum - before)
        assert level.objective == pytest.approx(optimum, rel=max(10 * level.residual, 1e-7))


@pytest.mark.parametrize("units", [{}, {"kelvins": 300.0, "watts": 1e7}])
def test_each_level_is_within_a_tenth_of_its_change_in_fewer_steps(optima, units):
    result = solved(partial(corridor, **units), tolerance="mesh")
    assert_within_a_tenth_of_the_change(result, optima)
    assert result.iterations < solved().iterations


def test_a_level_goes_on_if_it_changes_less_than_foretold(optima, monkeypatch):
    monkeypatch.setattr(mesh_tolerance, "_DECAY", 1e3)
    monkeypatch.setattr(mesh_tolerance, "_LOOSEST", 0.5)
    steps = []
    result = solved(tolerance="mesh", callback=steps.append)
    assert_within_a_tenth_of_the_change(result, optima)
    assert [step.iteration for step in steps if step.level == 3] == [
        k + 1 for k in range(result.iterations)
    ]


@pytest.mark.serial
def test_a_finished_job_resumes_without_a_step(tmp_path):
    first, steps = solved(tolerance="mesh", checkpoint=tmp_path), []
    again = solved(tolerance="mesh", checkpoint=tmp_path, callback=steps.append)
    assert (again.objective, steps) == (first.objective, [])


def test_a_single_solve_has_no_level_to_compare_with():
    with pytest.raises(pdeopt.ProblemError, match="Use solve_nested"):
        pdeopt.solve(corridor(pdeopt.unit_square(4)), tolerance="mesh")
