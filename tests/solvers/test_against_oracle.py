"""The optimum is that of an independent solver, by either linear solver and on any ranks."""

from functools import cache

import pytest

import pdeopt
from testbed.oracle import conic_optimum
from testbed.random_problems import optimum_of, random_problem
from testbed.ranks import on_one_rank
from tests.cases import CASES
from tests.helpers import COMM, integrate

PENALIZED = ("state_bound", "gradient")


@cache
def expected(name):
    return on_one_rank(lambda comm: conic_optimum(CASES[name](comm)).objective)


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("name", CASES)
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
    [pytest.param(seed, "auto", marks=pytest.mark.serial) for seed in range(20)]
    + [(seed, "multigrid") for seed in range(20, 30)],
)
def test_random_problem(seed, solver):
    result = pdeopt.solve(random_problem(pdeopt.unit_square(12), seed), linear_solver=solver)
    assert result.objective == pytest.approx(optimum_of(12, seed), rel=1e-6)


def test_tolerance_tightens_state_bounds():
    name = "state_bounds_on_parts"
    result = pdeopt.solve(CASES[name](COMM), tolerance=1e-11)
    assert result.violation < 1e-11
    assert result.objective == pytest.approx(expected(name), rel=1e-10)
