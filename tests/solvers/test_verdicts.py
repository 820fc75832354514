"""What is said of an answer, or of a failure, is true."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import curl, dot

import pdeopt
from pdeopt import Bounds, Dirichlet, IntegralBounds
from pdeopt.linalg.blocks import BlockVector
from pdeopt.solvers import strategy
from pdeopt.solvers.descent.projected_cg import ProjectedCG
from pdeopt.solvers.interior_point import method as interior_point
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.system.conditions import Box, Complementarity
from pdeopt.solvers.system.newton import Newton
from tests.helpers import COMM
from tests.marks import costly
from tests.rods import Rod


def bounded(kind):
    """A problem for each method, and the options that choose it."""
    rod = Rod()
    y, u, v, dx = rod.y, rod.u, rod.v, rod.dx
    box, k = Bounds(u, -1.0, 6.0), rod.constant(1.0)
    problems = {
        "active sets": {"constraints": [box]},
        "multipliers": {"constraints": [Bounds(u + y, upper=6.0)]},
        "penalties": {"constraints": [Bounds(y, upper=0.4)]},
        "interior points": {"objective": (y - 1) ** 2 * dx, "constraints": [box]},
        "least squares": {"constraints": [box]},
        "descent": {"equation": (rod.diffusion + (y**3 - u) * v) * dx, "constraints": [box]},
        "reduced descent": {
            "control": k,
            "objective": ((y - 1) ** 2 + 1e-2 * k**2) * dx,
            "equation": (k * rod.diffusion - v) * dx,
            "constraints": [Bounds(k, 0.01, 10.0)],
        },
    }
    return rod.problem(**problems[kind]), {"method": "least-squares"} if "least" in kind else {}


METHODS = [
    "active sets",
    "multipliers",
    "penalties",
    "interior points",
    "least squares",
    "descent",
    "reduced descent",
]
FAULTS = {
    "the later steps are dropped": lambda _, first: first.iterate,
    "the adjoint's sign is turned": lambda report, _: changed(report, "adjoint", -1.0),
    "the state is off": lambda report, _: changed(report, "state", 1 + 1e-4),
    "the control is off": lambda report, _: changed(report, "control", 1 - 1e-4),
}


def changed(report, block, factor):
    x = report.iterate.x
    return replace(report.iterate, x=x.replacing({block: factor * x[block]}))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", METHODS)
def test_a_faulty_answer_is_refused_whatever_the_method_says(kind, fault, monkeypatch):
    answers = []

    def faulty(method):
        def reports(*arguments):
            if not answers:
                first, *_, last = [*method(*arguments)] * 2
                answers.append(replace(last, iterate=FAULTS[fault](last, first), error=0.0))
            yield answers[0]

        return reports

    for name in ("solve_in_stages", "central_path_with_crossover", "descend"):
        monkeypatch.setattr(strategy, name, faulty(getattr(strategy, name)))
    problem, options = bounded(kind)
    with pytest.raises(pdeopt.ConvergenceError) as caught:
        pdeopt.solve(problem, **options)
    assert not caught.value.result.converged


def turned(method):
    return lambda self, x, residual, norm: method(self, x, -residual, norm)


@pytest.mark.parametrize(
    ("kind", "owner", "name", "fault"),
    [
        ("active sets", Box, "predict", turned),
        ("multipliers", Complementarity, "predict", turned),
        ("penalties", Norm, "error", lambda _: lambda *_: 0.0),
        ("least squares", Norm, "error", lambda _: lambda *_: 0.0),
        ("descent", Newton, "step", lambda _: lambda self, point: replace(point, error=0.0)),
        (
            "interior points",
            interior_point,
            "rounded",
            lambda _: lambda newton, x, sets: strategy.Iterate(BlockVector(x)),
        ),
        ("reduced descent", ProjectedCG, "minimize", lambda _: lambda *_: True),
    ],
)
def test_a_fault_within_a_method_gives_the_optimum_or_an_error(
    kind, owner, name, fault, monkeypatch
):
    problem, options = bounded(kind)
    sound = pdeopt.solve(problem, **options).objective
    monkeypatch.setattr(owner, name, fault(getattr(owner, name)))
    problem, options = bounded(kind)
    try:
        result = pdeopt.solve(problem, **options)
    except pdeopt.ConvergenceError as error:
        result = error.result
    assert not result.converged or result.objective == pytest.approx(sound, rel=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda rod: [],
        lambda rod: [Bounds(rod.u, upper=1.0)],
        lambda rod: [Bounds(rod.y, upper=1.0)],
    ],
)
def test_an_unbounded_problem_is_named(constraints):
    rod = Rod()
    with pytest.raises(pdeopt.ConvergenceError, match="is unbounded"):
        rod.optimum(objective=rod.y * rod.dx, constraints=constraints(rod))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_an_unbounded_problem_is_named_in_every_unit(unit):
    """A damping in fixed units would let the steps end at once, with y held by the load."""
    rod = Rod()
    y, u, v, dx = rod.y, rod.u, rod.v, rod.dx
    gain, price = rod.constant(unit), rod.constant(unit)
    equation = (dot(ufl.grad(y), ufl.grad(v)) - (gain * u + 293) * v) * dx
    with pytest.raises(pdeopt.ConvergenceError, match="is unbounded"):
        rod.optimum(objective=price * y * dx, equation=equation)


def test_a_linear_objective_with_a_bound_in_its_way_is_solved():
    rod = Rod()
    optimum = rod.optimum(objective=rod.y * rod.dx, constraints=[Bounds(rod.u, lower=-1.0)])
    assert optimum == pytest.approx(-(1 - 16**-2) / 12, rel=1e-8)


def with_a_least_mean(domain, mean=0.08):
    """For u = 1 the mean of y is (1 - h²)/12: 0.0781 on 4 cells, and 0.0830 on 16."""
    rod = Rod(domain)
    return rod.problem(constraints=[Bounds(rod.u, upper=1.0), IntegralBounds(rod.y * rod.dx, mean)])


def test_an_infeasible_coarse_level_does_not_end_a_nested_solve():
    with pytest.warns(UserWarning, match="Level 0 has no feasible point"):
        result = pdeopt.solve_nested(with_a_least_mean, pdeopt.unit_interval(4), refinements=2)
    assert result.objective == pytest.approx(0.8522523567, rel=1e-8)
    assert [level.converged for level in result.levels] == [False, True]


def test_an_infeasible_finest_level_does():
    with (
        pytest.warns(UserWarning, match="no feasible point"),
        pytest.raises(pdeopt.ConvergenceError, match="is infeasible") as caught,
    ):
        pdeopt.solve_nested(
            lambda domain: with_a_least_mean(domain, 0.09), pdeopt.unit_interval(4), 2
        )
    assert len(caught.value.result.levels) == 2


@pytest.mark.slow
def test_a_weak_gauge_is_blamed_and_more_steps_are_not_advised():
    m = mesh.create_box(COMM, [(-0.3,) * 3, (0.3,) * 3], (6, 6, 6))
    domain, x = pdeopt.Domain(m), ufl.SpatialCoordinate(m)
    V, dx = fem.functionspace(m, ("N1curl", 1)), domain.dx(degree=2)
    A, v, J = fem.Function(V), ufl.TestFunction(V), fem.Function(fem.functionspace(m, ("DG", 0)))
    m.topology.create_connectivity(2, 3)
    wall = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(m.topology))
    radius, height = ufl.max_value(abs(x[0]), abs(x[1])), abs(x[2])
    core = ufl.conditional(ufl.max_value(radius, height) < 0.1, 1.0, 0.0)
    coil = ufl.conditional(ufl.And(abs(radius - 0.15) < 0.05, height < 0.2), 1.0, 0.0)
    around = ufl.as_vector([-x[1], x[0], 0]) / ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    miss, energy = curl(A) - ufl.as_vector([0, 0, 0.02]), dot(curl(A), curl(v)) + 1e-5 * dot(A, v)
    problem = pdeopt.Problem(
        domain,
        state=A,
        control=J,
        objective=(core * dot(miss, miss) + 1e-22 * J**2) * dx,
        equation=(energy / (4e-7 * np.pi) - coil * J * dot(around, v)) * dx,
        bcs=[fem.dirichletbc(fem.Function(V), wall)],
        constraints=[Bounds(J, -2e6, 2e6)],
    )
    with pytest.raises(pdeopt.ConvergenceError, match="nearly singular") as caught:
        pdeopt.solve(problem, linear_solver="direct")
    assert "Raise it" not in str(caught.value)
    assert caught.value.result.iterations < 100


@pytest.mark.parametrize("value", [0.0, 1e-8, 1e-13, 1e-20])
def test_the_sensitivity_by_a_constant_that_another_swallows(value):
    rod = Rod()
    c = rod.constant(value)
    result = pdeopt.solve(rod.problem(equation=((1 + c) * rod.diffusion - rod.u * rod.v) * rod.dx))
    rates = pdeopt.sensitivity(result, c)
    assert (rates.objective, rates.is_differentiable) == (pytest.approx(0.4074427, rel=1e-5), True)


@costly
def test_the_sensitivity_of_a_flow_without_a_cost():
    domain = pdeopt.unit_square(3)
    m, dx, x = domain.mesh, domain.dx(degree=4), ufl.SpatialCoordinate(domain.mesh)
    spaces = [fem.functionspace(m, e) for e in (("P", 2, (2,)), ("P", 1), ("DG", 0, (2,)))]
    (w, p, u), (v, q) = map(fem.Function, spaces), map(ufl.TestFunction, spaces[:2])
    miss = w - (speed := fem.Constant(m, 1.0)) * ufl.as_vector([1 - x[1], x[0]])
    momentum = ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - dot(u, v)
    problem = pdeopt.Problem(
        domain,
        state=[w, p],
        control=u,
        objective=dot(miss, miss) * dx,
        equation=[momentum * dx, q * ufl.div(w) * dx],
        bcs=[Dirichlet(w, 0.0, on=["left", "bottom", "top"])],
        constraints=[Bounds(u, -20.0, 20.0), Bounds(0.05 * u[0] + w[0], upper=0.7)],
    )
    rates = pdeopt.sensitivity(pdeopt.solve(problem, tolerance=1e-10), speed)
    low, high = (
        pdeopt.solve(problem, tolerance=1e-10).state[0].x.array for speed.value in (0.9999, 1.0001)
    )
    assert rates.state[0].x.array == pytest.approx((high - low) / 2e-4, abs=1e-4)


@pytest.mark.parametrize("subject", ["u", "y"])
def test_no_derivative_is_claimed_where_two_bounds_coincide(subject):
    rod = Rod()
    value = {"u": 3.0, "y": 0.3}[subject]
    limit, bounded = rod.constant(value), getattr(rod, subject)
    constraints = [Bounds(bounded, upper=limit), Bounds(bounded, upper=value)]
    result = pdeopt.solve(rod.problem(constraints=constraints), tolerance=1e-10)
    with pytest.warns(UserWarning, match="one side at most"):
        assert not pdeopt.sensitivity(result, limit).is_differentiable
