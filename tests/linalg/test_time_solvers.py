"""The linear solvers of problems in time: the cycle, the runs over the steps, and products."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import ufl
from scipy.sparse import csr_array
from ufl import grad, inner

import pdeopt
from pdeopt import Dirichlet, Problem, Time
from pdeopt.linalg import choice
from pdeopt.linalg.space_time import matrix, products
from pdeopt.linalg.sparse import Sparse
from testbed import heat
from testbed.ranks import owned
from tests import time_cases
from tests.helpers import COMM, points_of, unknowns
from tests.time_cases import CASES, EULER, marked, optimum, stated

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize(
    ("name", "method"),
    [
        marked(True, "state bound", "multigrid"),
        marked(True, "number", "reduced"),
        *(marked(False, n, "multigrid") for n in ("mixed bound", "integrals", "flux", "nonlinear")),
        marked(False, "boundary value", "multigrid"),
        marked(False, "steady", "reduced"),
    ],
)
def test_the_solvers_for_large_problems_find_it_too(name, method, monkeypatch):
    monkeypatch.setattr(choice, "COARSEST_IN_TIME", 10)
    monkeypatch.setattr(matrix, "_SMALL", 0)
    case = CASES[name]
    problem = stated(case, EULER, pdeopt.unit_square(time_cases.CELLS // 2).refine())
    result = pdeopt.solve(problem, linear_solver="multigrid")
    assert result.objective == pytest.approx(optimum(case, EULER), rel=case.tolerance)
    assert {step.linear_solver for step in result.history} == {method}


@pytest.mark.parametrize("shape", [(30, 30), (30, 7), (1, 30)])
def test_steps_that_share_a_block_are_multiplied_in_batches(shape, monkeypatch):
    """Rank 0 alone has the single row. The last step has no block, and the first only one."""
    monkeypatch.setattr(matrix, "_SMALL", 0)
    monkeypatch.setattr(products, "_BATCH", 8 * shape[0])
    random, steps = np.random.default_rng(COMM.rank), 23
    height, width = shape[0] * (shape[0] > 1 or COMM.rank == 0), shape[1]
    entries = random.random((2, height, width * COMM.size))
    first, second = (Sparse.from_rows(COMM, csr_array(own), width) for own in entries)
    blocks = {(k, k): first if k < 13 else second for k in range(steps - 1)}
    blocks |= {(k, k - 1): second for k in range(1, steps - 1)}
    whole = matrix.SpaceTime(COMM, blocks, (steps, steps), (height, width))
    x, expected = random.random((steps, width)), np.zeros((steps, height))
    everywhere = np.hstack(COMM.allgather(x))
    for (i, j), block in blocks.items():
        expected[i] += entries[int(block is second)] @ everywhere[j]
    found = whole @ x.ravel()
    assert found == pytest.approx(expected.ravel())
    whole.add_product(x.ravel(), found)
    assert found == pytest.approx(2 * expected.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["cheap", "state"])
def test_the_cycles_of_a_newton_step_do_not_grow_with_the_steps(case):
    cycles = []
    for steps in (10, 100):
        build = partial(heat.build, steps=steps, **heat.CASES[case])
        result = pdeopt.solve_nested(build, pdeopt.unit_square(8), 1)
        assert {step.linear_solver for step in result.history} == {"multigrid"}
        cycles.append(result.linear_iterations / result.iterations)
    assert cycles[1] <= 1.25 * cycles[0] <= 10


def test_the_cycle_serves_where_a_wind_outweighs_diffusion():
    """State and source are linear in space and time, so that the mesh holds them exactly."""
    domain = pdeopt.unit_square(4).refine().refine()
    y, u, v, x = unknowns(domain)
    time, wind = Time(domain, 1.0, 8), 6 * ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    state, source = time.t * x[0], x[0] + time.t * wind[0]
    transport = time.derivative(y) + inner(wind, grad(y))
    problem = Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - state) ** 2 + 1e-3 * (u - source) ** 2) * domain.dx,
        equation=((transport - u) * v + 0.01 * inner(grad(y), grad(v))) * domain.dx,
        bcs=[Dirichlet(y, state)],
    )
    result = pdeopt.solve(problem, linear_solver="multigrid")
    assert {step.linear_solver for step in result.history} == {"multigrid"}
    assert owned(result.state) == pytest.approx(points_of(result.state)[0], abs=1e-7)


@pytest.mark.slow
def test_steps_may_share_their_neighbours_factors(monkeypatch):
    limits = replace(choice.LIMITS[2], kept_factors=2 * (time_cases.CELLS + 1) ** 2)
    monkeypatch.setitem(choice.LIMITS, 2, limits)
    case = CASES["coefficient"]
    assert pdeopt.solve(stated(case, EULER)).objective == pytest.approx(optimum(case, EULER), 1e-8)


@pytest.mark.slow
def test_the_factors_of_many_steps_do_not_use_up_the_communicators():
    """Each state is t, which the source 1 + t³ gives in implicit Euler."""
    domain = pdeopt.unit_interval(4)
    fields, time = [unknowns(domain) for _ in range(4)], Time(domain, 1.0, 130)
    states, u, dx = [own[0] for own in fields], fields[0][1], domain.dx(degree=4)
    problem = Problem(
        domain,
        state=states,
        control=u,
        time=time,
        objective=(sum((y - time.t) ** 2 for y in states) + (u - 1 - time.t**3) ** 2) * dx,
        equation=[
            ((time.derivative(y) + y**3 - u) * v + y.dx(0) * v.dx(0)) * dx for y, _, v, _ in fields
        ],
    )
    for state in pdeopt.solve(problem).state:
        assert owned(state) == pytest.approx(1.0, abs=1e-7)
