"""A few seeds of `tests.combinations`, and checks that its judge and its runner can be trusted."""

import sys
from dataclasses import replace
from functools import cache

import pytest
from mpi4py import MPI

import pdeopt
from tests.combinations import meshes, outcomes
from tests.combinations.cases import case_of
from tests.combinations.invariance import judge_invariance
from tests.combinations.judging import judge, judge_answer, outcome_of_error
from tests.combinations.oracle import global_optimum, local_optimum
from tests.combinations.runner import MARK, ORACLE, sweep
from tests.combinations.statement import Builder, problem_of
from tests.combinations.structures import POOL_SIZE, meaningful_structures, pairs_of, pool
from tests.helpers import COMM
from tests.marks import costly

# Seeds that differ by the size of the pool share their forms, which keeps this file quick.
CONVEX, NONCONVEX = 2, 22
SEEDS = [first + k * POOL_SIZE for first in (CONVEX, NONCONVEX, 4) for k in range(4)]


@pytest.mark.parametrize("seed", SEEDS)
def test_combination_is_right(seed):
    outcome = judge(case_of(seed), COMM)
    assert outcome.kind == outcomes.RIGHT, f"{case_of(seed)}: {outcome}"


@costly
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(20336, id="a saddle on a curved constraint"),
        pytest.param(20401, id="a quadratic problem that only seems infeasible"),
    ],
)
def test_hard_combination_is_right(seed):
    outcome = judge(case_of(seed), COMM)
    assert outcome.kind == outcomes.RIGHT, f"{case_of(seed)}: {outcome}"


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_one_unit_changes_nothing(seed):
    outcome = judge_invariance(replace(case_of(seed), linear_solver="auto"), COMM)
    assert outcome.kind == outcomes.RIGHT, f"{case_of(seed)}: {outcome}"


def test_problem_of_a_seed_is_the_one_that_is_judged():
    case, build = case_of(CONVEX), placed(CONVEX)
    optimum = global_optimum(build.program, build.data, build.feasible_point)
    objective = pdeopt.solve(problem_of(CONVEX)).objective / case.units["objective"]
    assert objective == pytest.approx(optimum.objective, rel=case.tolerance)


@pytest.mark.serial
def test_pool_covers_every_pair_of_features():
    covered = set().union(*map(pairs_of, pool()))
    assert len(pool()) == POOL_SIZE
    assert all(pairs_of(structure) <= covered for structure in meaningful_structures())


@cache
def placed(seed):
    build = Builder(case_of(seed))
    build.place_on(meshes.first_domain(build.case, MPI.COMM_SELF).mesh)
    return build


@pytest.mark.serial
def test_both_oracles_agree_on_a_convex_problem():
    build = placed(CONVEX)
    by_clarabel = global_optimum(build.program, build.data, build.feasible_point)
    by_ipopt = local_optimum(build.program, build.data, by_clarabel.x)
    assert by_ipopt.objective == pytest.approx(by_clarabel.objective, rel=1e-9)


@pytest.mark.serial
def test_judge_accepts_only_the_optimum():
    build = placed(CONVEX)
    _, objective, _, x = global_optimum(build.program, build.data, build.feasible_point)
    assert judge_answer(build, objective, x).kind == outcomes.RIGHT
    assert judge_answer(build, objective * (1 + 2 * build.case.tolerance), x).kind == outcomes.WRONG
    assert judge_answer(build, objective, build.feasible_point).kind == outcomes.WRONG
    assert "equation is violated" in judge_answer(build, objective, x + 0.01).detail


@pytest.mark.serial
def test_judge_sees_a_violated_box():
    build = Builder(case_of(CONVEX))
    build.program, x = placed(CONVEX).program, placed(CONVEX).feasible_point
    highest = x[build.program.state_size :].max()
    build.data = replace(placed(CONVEX).data, box=(-10.0, highest - 1e-4))
    assert "box is violated" in judge_answer(build, build.data.objective, x).detail


@pytest.mark.serial
def test_judge_refuses_a_feasible_point_that_is_no_local_minimum():
    build = placed(NONCONVEX)
    outcome = judge_answer(build, build.data.objective, build.feasible_point)
    assert outcome.kind == outcomes.WRONG
    assert outcome.detail.startswith("off by")


@pytest.mark.parametrize(
    ("error", "truth", "kind"),
    [
        (pdeopt.ConvergenceError("The problem is infeasible."), "infeasible", outcomes.RIGHT),
        (pdeopt.ConvergenceError("The problem is infeasible."), "optimum", outcomes.FALSE_VERDICT),
        (pdeopt.ConvergenceError("It is unbounded."), "infeasible", outcomes.FALSE_VERDICT),
        (pdeopt.ConvergenceError("The active set cycles."), "unbounded", outcomes.UNSOLVED),
        (pdeopt.ProblemError("The control has no effect."), "optimum", outcomes.REFUSED),
    ],
)
def test_errors_are_told_apart(error, truth, kind):
    assert outcome_of_error(error, truth).kind == kind


UNRELIABLE_WORKER = f"""
import json, os, sys, time
for seed in map(int, sys.argv[1:]):
    if seed == 3:
        print({MARK!r} + json.dumps([seed, {ORACLE!r}]), flush=True)
    if seed in (1, 3):
        os._exit(9)
    if seed == 2:
        time.sleep(600)
    print({MARK!r} + json.dumps([seed, ["right", "", 1]]), flush=True)
"""


@pytest.mark.serial
def test_runner_survives_crashes_and_hangs():
    found = sweep([sys.executable, "-S", "-c", UNRELIABLE_WORKER], range(5), time_limit=4)
    kinds = [outcome.kind for _, outcome in found]
    assert kinds == ["right", "crash", "hang", "unjudged", "right"]
