"""Adaptive refinement."""

from functools import partial

import numpy as np
import pytest
import ufl
from ufl import grad, inner

import pdeopt
from problems import budget, corner_singularity, obstacle
from tests.helpers import integrate, poisson, with_cell_tags
from tests.marks import costly
from tests.solvers.test_sparsity_and_budgets import sparse_flux


def dofs(result):
    return result.state.function_space.dofmap.index_map.size_global


def energy_error(result, exact):
    domain = result.problem.domain
    slope = grad(result.state - exact(domain)["state"])
    return np.sqrt(integrate(inner(slope, slope) * domain.dx(degree=4)))


def order(levels, errors):
    return -np.polyfit(np.log([dofs(level) for level in levels]), np.log(errors), 1)[0]


@costly
@pytest.mark.parametrize("bounded", ["control", "state"])
def test_the_optimal_order_on_an_l_shape(bounded):
    build = partial(corner_singularity.build, bounded=bounded)
    result = pdeopt.solve_adaptive(build, pdeopt.l_shape(4), max_dofs=3000)
    levels = [*result.levels, result][-5:]
    errors = np.array([energy_error(level, corner_singularity.exact) for level in levels])
    assert 1800 < dofs(result) <= 3000
    assert order(levels, errors) == pytest.approx(1 / 2, abs=0.04)
    efficiencies = errors / [level.estimate for level in levels]
    assert efficiencies.max() < 1.15 * efficiencies.min()
    assert integrate(1 * result.problem.domain.ds("notch")) == pytest.approx(2)


def test_an_obstacle_problem_reaches_its_target():
    result = pdeopt.solve_adaptive(obstacle.build, pdeopt.unit_square(8), target_error=0.04)
    assert result.estimate <= 0.04 < result.levels[-1].estimate
    energy = np.sqrt(2 * result.objective)
    assert 0.3 < energy_error(result, obstacle.exact) / energy / result.estimate < 3


@costly
@pytest.mark.parametrize(
    "build", [partial(budget.build, beta=1e-3), sparse_flux], ids=["cells", "facets"]
)
def test_it_combines_with_sparsity_and_budgets(build):
    result = pdeopt.solve_adaptive(build, pdeopt.unit_square(8), 8)
    assert len(result.levels) == 8
    assert result.estimate < 0.6 * result.levels[0].estimate
    cold = pdeopt.solve(result.problem)
    assert cold.objective == pytest.approx(result.objective, rel=1e-8)


@costly
def test_tags_survive_in_three_dimensions():
    domain = with_cell_tags(pdeopt.unit_cube(2), lambda x: x[0] < 0.5)
    fine = pdeopt.solve_adaptive(poisson, domain, 2, fraction=0.2).problem.domain
    x = ufl.SpatialCoordinate(fine.mesh)
    assert 48 < fine.mesh.topology.index_map(3).size_global < 48 * 64
    assert integrate(x[0] * fine.dx("inner") + x[1] * fine.ds("left")) == pytest.approx(5 / 8)


def test_a_state_that_is_zero_is_no_reason_to_refine():
    def build(domain):
        return poisson(domain, sparsity=lambda *_: 10.0)

    assert pdeopt.solve_adaptive(build, pdeopt.unit_square(8), 12, target_error=0.2).estimate < 0.2


def test_a_missed_target_is_said():
    with pytest.warns(UserWarning, match="above target_error"):
        pdeopt.solve_adaptive(poisson, pdeopt.unit_square(4), 1, target_error=1e-6)


def test_bad_requests():
    with pytest.raises(pdeopt.MeshError, match="refine uniformly"):
        pdeopt.solve_adaptive(poisson, pdeopt.unit_square(2, cell="quadrilateral"))
    with pytest.raises(pdeopt.ProblemError, match="fraction must lie"):
        pdeopt.solve_adaptive(poisson, pdeopt.unit_square(2), fraction=0)
