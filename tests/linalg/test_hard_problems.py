"""Convex problems whose operator defeats a plain cycle, or whose active set is hard to predict."""

import contextlib

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import pdeopt
from pdeopt.linalg.factorization.mumps import Factorization, FactorSettings
from pdeopt.linalg.sparse import Sparse
from testbed.convex.cases import CASES, square
from testbed.convex.family import member
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.marks import COSTLY, costly_except

UNPREDICTABLE = ["bang_bang", "corridor", "strip_with_state_bound", "gradient"]


def optimum(name, cells):
    return on_one_rank(lambda comm: conic_optimum(CASES[name](square(cells, comm=comm))).objective)


@pytest.mark.parametrize("name", costly_except(UNPREDICTABLE, "bang_bang"))
def test_finer_levels_take_at_most_twenty_steps(name):
    result = pdeopt.solve_nested(CASES[name], square(16), 2)
    assert all(level.iterations <= 20 for level in [*result.levels[1:], result])


@pytest.mark.parametrize("name", costly_except(UNPREDICTABLE, "gradient"))
def test_a_joined_path_ends_at_the_optimum_with_exact_active_sets(name):
    def on_the_refined_mesh(comm):
        return conic_optimum(CASES[name](square(8, comm=comm).refine())).objective

    result = pdeopt.solve_nested(CASES[name], square(8), 1)
    assert result.objective == pytest.approx(on_one_rank(on_the_refined_mesh), rel=1e-6)
    for constraint in result.problem.constraints:
        is_active = result.active_set(constraint).x.array != 0
        assert not result.multiplier(constraint).x.array[~is_active].any()
    control, box = result.control.x.array, result.problem.constraints[0]
    assert np.all((box.lower <= control) & (control <= box.upper))
    assert np.isin(control[result.active_set(box).x.array != 0], [box.lower, box.upper]).all()


def test_a_job_that_stops_on_the_central_path_goes_on_from_there(shared_path):
    whole, jobs = pdeopt.solve(CASES["bang_bang"](square(8))), 0
    for jobs in range(1, 2 * whole.iterations):
        with contextlib.suppress(pdeopt.Interrupted):
            problem = CASES["bang_bang"](square(8))
            result = pdeopt.solve(problem, checkpoint=shared_path, time_limit=0)
            break
    assert 3 < jobs <= whole.iterations + 6
    assert result.objective == pytest.approx(optimum("bang_bang", 8), rel=1e-8)


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("name", ["quadratic", "convection", "anisotropic", "elastic"])
@pytest.mark.parametrize(
    "refinements", [pytest.param(0, marks=COSTLY), 2], ids=["algebraic", "geometric"]
)
def test_the_cycle_suits_the_operator(name, refinements):
    domain = square(32 // 2**refinements)
    result = pdeopt.solve_nested(CASES[name], domain, refinements, linear_solver="multigrid")
    assert result.linear_iterations <= 15 * result.iterations


@pytest.mark.slow
@pytest.mark.serial
def test_the_cycle_carries_a_state_bound_in_elasticity():
    result = pdeopt.solve_nested(member(12), square(16), 3)
    assert all(step.linear_solver == "multigrid" for step in result.history)


@pytest.mark.serial
def test_the_cycle_carries_a_gradient_bound_along_most_of_the_path():
    history = pdeopt.solve_nested(CASES["gradient"], square(16), 2).history
    assert sum(step.linear_solver == "multigrid" for step in history) > len(history) / 2


def test_a_factorization_gives_up_pivots_on_the_diagonal_if_they_are_unstable():
    size, random = 40, np.random.default_rng(0)
    block = random.normal(size=(size, size))
    factors = Factorization(FactorSettings("unstable_", 2, is_elliptic=True))
    # The later matrices have the first one's pattern, and so inherit its analysis.
    for diagonal in (100.0, 10.0, 1e-7, 1e-14):
        np.fill_diagonal(block, diagonal)
        factors.factor(Sparse.local(MPI.COMM_WORLD, scipy.sparse.csr_array(block)), np.ones(size))
        for matrix, transposed in ((block, False), (block.T, True)):
            solution = factors.solve(matrix.sum(axis=1), transposed=transposed)
            assert solution == pytest.approx(1.0, abs=1e-10)
