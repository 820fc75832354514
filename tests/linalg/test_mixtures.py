"""Combinations of features, by the iterative solvers."""

import pytest

import pdeopt
from pdeopt.linalg import choice
from testbed.mixtures import MIXTURES
from tests.marks import COSTLY, costly

QUICK = ("two states in time", "shared constant", "thermoelastic")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.two_ranks if n in QUICK else COSTLY) for n in MIXTURES],
)
def test_multigrid_finds_the_optimum_that_the_factors_find(name):
    direct, iterative = (
        pdeopt.solve(MIXTURES[name](pdeopt.unit_square(8)), linear_solver=option, tolerance=1e-8)
        for option in ("direct", "multigrid")
    )
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-7)
    assert iterative.linear_iterations > 0
    assert "direct" not in {step.linear_solver for step in iterative.history}


@costly
@pytest.mark.parametrize("name", [name for name in MIXTURES if "Navier" not in name])
def test_the_iterations_stay_level(name, monkeypatch):
    monkeypatch.setattr(choice, "COARSEST", 100)  # Or the first three meshes would have no cycle.
    build, domain = MIXTURES[name], pdeopt.unit_square(8)
    result = pdeopt.solve_nested(build, domain, 3, linear_solver="multigrid")
    levels = [*result.levels, result]
    *coarser, finest = (level.linear_iterations / max(level.iterations, 1) for level in levels)
    assert finest <= 1.5 * max(coarser)


def test_a_vector_and_a_scalar_are_a_flow_only_if_their_forms_say_so():
    flow, solid = (
        pdeopt.describe_linear_solver(
            MIXTURES[name](pdeopt.unit_square(4)), linear_solver="multigrid"
        )
        for name in ("flow in time", "thermoelastic")
    )
    assert "pressure" in flow
    assert "pressure" not in solid
