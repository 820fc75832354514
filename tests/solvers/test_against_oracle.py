"""The optimum is that of an independent solver, by either linear solver and on any ranks."""

from functools import cache

import pytest

import pdeopt
from testbed.oracle import conic_optimum
from testbed.random_problems import optimum_of, random_problem
from testbed.ranks import on_one_rank
from tests.cases import CASES
from tests.helpers import COMM, integrate

pytestmark = pytest.mark.two_ranks

PENALIZED = ("state_bound", "gradient")
SLOW_CASES = (
    "dirichlet_control_of_a_quadratic_state",
    "quadrilaterals",
    "distributed_and_boundary_controls",
)
QUICK_SEEDS = (0, 20)


@cache
def expected(name):
    return on_one_rank(lambda comm: conic_optimum(CASES[name](comm)).objective)


def case(name, solver):
    marks = [pytest.mark.slow] * (name in SLOW_CASES)
    if solver == "multigrid":
        marks.append(pytest.mark.wheel)
    elif "bound" not in name:
        marks.append(pytest.mark.three_ranks)
    return pytest.param(name, solver, marks=marks)


def random_case(seed, solver):
    marks = [pytest.mark.slow] * (seed not in QUICK_SEEDS)
    return pytest.param(seed, solver, marks=marks + [pytest.mark.serial] * (solver == "auto"))


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(
    ("name", "solver"), [case(name, solver) for name in CASES for solver in ("direct", "multigrid")]
)
def test_objective(name, solver):
    problem = CASES[name](COMM)
    result = pdeopt.solve(problem, linear_solver=solver)
    tolerance = 1e-6 if any(word in name for word in PENALIZED) else 1e-8
    assert result.converged
    assert result.objective == pytest.approx(expected(name), rel=tolerance)
    assert integrate(problem.objective) == pytest.approx(result.objective, rel=1e-11)
    assert result.violation <= tolerance
    for constraint in problem.constraints:
        assert COMM.allreduce(result.active_set(constraint).x.array.sum()) > 0


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(
    ("seed", "solver"),
    [random_case(seed, "auto" if seed < 20 else "multigrid") for seed in range(30)],
)
def test_random_problem(seed, solver):
    result = pdeopt.solve(random_problem(pdeopt.unit_square(12), seed), linear_solver=solver)
    assert result.objective == pytest.approx(optimum_of(12, seed), rel=1e-6)


@pytest.mark.wheel
def test_tolerance_tightens_state_bounds():
    name = "state_bounds_on_parts"
    result = pdeopt.solve(CASES[name](COMM), tolerance=1e-11)
    assert result.violation < 1e-11
    assert result.objective == pytest.approx(expected(name), rel=1e-10)
