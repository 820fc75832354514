"""The solvers that the benchmarks compare with must solve the same problems as pdeopt."""

import pytest

import pdeopt
from benchmarks.baselines import path_following, uzawa
from benchmarks.compare import tables
from benchmarks.compare.case import AGREEMENT, Case
from benchmarks.compare.measurement import Measurement, objective_of
from benchmarks.peers import PEERS, example
from problems import control_constraints, mixed_constraints

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(("name", "optimum"), [("1a", 0.0419071151), ("1b", 0.0301976438)])
def test_uzawa_reaches_the_published_optimum(name, optimum):
    objective, _ = uzawa.solve(control_constraints.build(pdeopt.unit_square(51), name))
    assert objective == pytest.approx(optimum, rel=1e-8)


@pytest.mark.slow
def test_path_following_reaches_our_optimum():
    domain = pdeopt.unit_square(12)
    objective, _ = path_following.solve(mixed_constraints.build(domain))
    ours = pdeopt.solve(mixed_constraints.build(domain))
    assert objective == pytest.approx(ours.objective, rel=1e-8)


@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_tao_reaches_our_optimum(alpha):
    domain = pdeopt.unit_square(16)
    ours = pdeopt.solve(example.build(domain, alpha))
    for name in ("tao-cholesky", "tao-mumps", "tao-gamg"):
        control, _ = PEERS[name].load()(domain, alpha)
        assert objective_of(control, domain, alpha) == pytest.approx(ours.objective, rel=AGREEMENT)


def test_a_quick_wrong_answer_fails_the_comparison_but_a_slow_peer_does_not():
    results = {
        "pdeopt": Measurement(1.0, 2, 0.5),
        "tao-gamg": Measurement(3.0, 9, 0.5),
        "ipopt": Measurement(seconds=60.0),
    }
    case = Case("smoke", 1e-2, 0.1, results)
    assert case.is_sound()
    assert "over 60 s" in tables.cells(case, "ipopt")
    results["tao-mumps"] = Measurement(0.1, 1, 0.500001)
    assert not case.is_sound()
    assert case.best_tao() == "tao-gamg"
