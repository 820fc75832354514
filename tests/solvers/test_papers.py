"""The papers' tables, and the optima that other solvers have confirmed."""

import numpy as np
import pytest
import ufl

import pdeopt
from problems import (
    boundary_control,
    control_constraints,
    gradient_constraints,
    mixed_constraints,
    semilinear_control,
    state_constraints,
)
from testbed import published
from testbed.oracle import conic_optimum
from testbed.published import PLAIN
from testbed.ranks import owned
from tests.helpers import highest, l2_error

BIK_OPTIMA = {"1a": 0.0419071151, "1b": 0.0301976438, "3a": 0.0583943789, "3b": 0.0579506126}


@pytest.mark.parametrize("example", published.BIK_TABLES)
def test_bergounioux_ito_kunisch_tables(example):
    ours, printed = published.bik_table(example), published.printed_bik_table(example)
    assert ours.shape == printed.shape
    np.testing.assert_allclose(ours[:, 0], printed[:, 0], rtol=5e-5)
    np.testing.assert_array_equal(ours[:, 1], printed[:, 1])
    np.testing.assert_allclose(ours[:, 2:], printed[:, 2:], rtol=5e-7)


@pytest.mark.parametrize("example", BIK_OPTIMA)
@pytest.mark.parametrize(
    "options", [{}, {"globalization": "ascent"}, {"start": "unconstrained"}], ids=str
)
@pytest.mark.serial
def test_bergounioux_ito_kunisch_optima(example, options):
    result = pdeopt.solve(control_constraints.build(pdeopt.unit_square(51), example), **options)
    assert result.objective == pytest.approx(BIK_OPTIMA[example], abs=1e-10)
    assert all(step.phase == "active-set" and step.step_length == 1 for step in result.history)


def test_continuation_takes_the_papers_18_steps_less_its_two_repeats():
    problem = control_constraints.build(pdeopt.unit_square(51), "3b")
    result = pdeopt.solve(problem, start="bounds", continuation=[1e5], complementarity_weight=1e-2)
    assert result.objective == pytest.approx(BIK_OPTIMA["3b"], abs=1e-10)
    assert result.iterations <= 18


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("start", ["bounds", "unconstrained"])
def test_degenerate_example_does_not_chatter(start, solver):
    problem = control_constraints.build(pdeopt.unit_square(51), "2")
    result = pdeopt.solve(problem, start=start, linear_solver=solver)
    assert result.objective == pytest.approx(0.0429673871, abs=1e-10)
    assert result.iterations <= (1 if solver == "direct" else 5)
    assert highest(np.abs(owned(result.control))) < 1e-9


@pytest.mark.parametrize(("example", "beta"), published.HIK_TABLES)
def test_hintermueller_ito_kunisch_tables(example, beta):
    steps, *printed = published.HIK_TABLES[example, beta]
    result, *ours = published.hik_quotients(example, beta)
    optimum = {8: 0.3635518, 7: 0.3758599, 4: 0.4911646}[steps]
    assert result.iterations == steps
    assert result.objective == pytest.approx(optimum, abs=2e-5)
    for found, expected in zip(ours, printed, strict=True):
        if expected is not None:
            np.testing.assert_allclose(found, expected, atol=5.1e-5)


@pytest.mark.serial
def test_hintermueller_kunisch_steps():
    domain = pdeopt.unit_square(64)
    assert (
        published.steps_by_penalty(state_constraints.build(domain)) == published.HK_STATE_STEPS[64]
    )
    # Recomputed for the cellwise gradient. Newton's method is not finite here, so the count
    # depends on the stopping rule, and ours is stricter.
    recomputed = [4, 4, 5, 4, 4, 3, 4, 2, 1]
    extra = np.subtract(published.steps_by_penalty(gradient_constraints.build(domain)), recomputed)
    assert set(extra) <= {0, 1}


@pytest.mark.parametrize(
    ("module", "optimum", "scale"),
    [(state_constraints, 0.0926829466, 5e-3), (gradient_constraints, 0.0912655552, 0.1)],
)
def test_hintermueller_kunisch_optima(module, optimum, scale):
    result = pdeopt.solve_nested(module.build, pdeopt.unit_square(16), 2, linear_solver="multigrid")
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.violation < 1e-6 * scale


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("module", [state_constraints, gradient_constraints])
def test_doubled_tracking_needs_no_tuning(module):
    problem = module.build(pdeopt.unit_square(32), tracking=2.0)
    assert pdeopt.solve(problem).objective == pytest.approx(
        conic_optimum(problem).objective, rel=1e-6
    )


def test_lifting_reaches_the_same_penalized_optimum():
    problem = gradient_constraints.build(pdeopt.unit_square(16))
    plain, lifted = (
        pdeopt.solve(problem, penalties=[0.1, 1.0], lifting=on, **PLAIN) for on in (False, True)
    )
    assert lifted.objective == pytest.approx(plain.objective, rel=1e-8)
    assert lifted.history[0].objective != plain.history[0].objective
    assert lifted.violation > 1e-3  # The penalized problem is what was asked for.


@pytest.mark.parametrize(
    ("example", "optimum", "steps"),
    [(1, 0.5011452109, [7, 6]), (2, 0.4984960893, [5, 6]), (3, 1.9512006529, [10, 11])],
)
def test_mixed_bounds(example, optimum, steps):
    problems = [mixed_constraints.build(pdeopt.unit_square(n), example) for n in (32, 64)]
    results = [pdeopt.solve(problem, start="unconstrained", **PLAIN) for problem in problems]
    assert [result.iterations for result in results] == steps
    assert results[-1].objective == pytest.approx(optimum, abs=1e-10)
    by_default = pdeopt.solve(problems[-1], linear_solver="multigrid")
    assert by_default.objective == pytest.approx(optimum, rel=1e-8)


def test_degenerate_mixed_example_ends():
    domain = pdeopt.unit_square(32)
    result = pdeopt.solve(mixed_constraints.build(domain, 4))
    exact = mixed_constraints.degenerate_control(ufl.SpatialCoordinate(domain.mesh))
    assert result.iterations <= 10
    assert l2_error(result.control, exact, domain) == pytest.approx(50.4, abs=0.05)


@pytest.mark.parametrize(
    ("example", "as_printed", "optimum"),
    [
        ("4.3", True, 0.1965251966),
        ("4.4", True, 0.0966950666),
        ("4.5", True, 0.3210096450),
        ("4.6", True, 0.2491784701),
        pytest.param("4.3", False, 0.2050766898, marks=pytest.mark.slow),
        pytest.param("4.4", False, 0.1043290289, marks=pytest.mark.slow),
        pytest.param("4.5", False, 0.3353919954, marks=pytest.mark.slow),
        pytest.param("4.6", False, 0.2627513653, marks=pytest.mark.slow),
    ],
)
@pytest.mark.serial
def test_maurer_mittelmann_boundary_optima(example, as_printed, optimum):
    problem = boundary_control.build(pdeopt.unit_square(100), example, as_printed)
    assert pdeopt.solve(problem).objective == pytest.approx(optimum, abs=2e-7)


@pytest.mark.parametrize(
    ("alpha", "optimum"),
    [(1e-3, 0.06216147), pytest.param(0.0, 0.05644742, marks=pytest.mark.slow)],
)
@pytest.mark.serial
def test_maurer_mittelmann_semilinear_optima(alpha, optimum):
    problem = semilinear_control.build(pdeopt.unit_square(100), alpha, as_printed=True)
    assert pdeopt.solve(problem, tolerance=1e-7).objective == pytest.approx(optimum, abs=1e-8)
