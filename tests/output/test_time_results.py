"""Problems in time: what a result holds, its files, and the mistakes that are refused."""

import json
from functools import partial
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt
from pdeopt import Bounds, IntegralBounds, Measurements, Problem, ProblemError, Time
from pdeopt.domain import balancing
from pdeopt.linalg import choice
from testbed.ranks import owned
from tests.helpers import COMM, STORED, highest, integrate, unknowns
from tests.runtime.test_many_ranks import imbalance, lopsided
from tests.time_cases import CASES, CELLS, END, STEPS, optimum, stated

pytestmark = pytest.mark.two_ranks

EULER = "implicit-euler"


def solved(name, steps=STEPS, **options):
    return pdeopt.solve(stated(CASES[name], EULER, steps=steps), **options)


def sums(functions):
    return [COMM.allreduce(owned(function) @ owned(function)) for function in functions]


@pytest.fixture(scope="module")
def result():
    return solved("integrals")


def test_each_step_has_its_state_control_adjoint_and_multipliers(result):
    assert result.times == pytest.approx(END / STEPS * np.arange(1, STEPS + 1))
    assert sums([result.states[-1]]) == sums([result.state]) == sums([result.problem.state])
    box, limit = result.problem.constraints
    steps = (result.controls, result.adjoints, result.multipliers(box))
    for u, p, multiplier in zip(*(map(owned, own) for own in steps), strict=True):
        assert 0.01 * u - p + multiplier == pytest.approx(0, abs=1e-9)
    means = [integrate(y * result.problem.domain.dx) for y in result.states]
    at_limit = np.isclose(means, 0.3 + result.times / 2)
    assert list(result.active_sets(limit)) == list(at_limit)
    assert list(np.array(result.multipliers(limit)) > 0) == list(at_limit)


def test_a_number_has_a_constant_in_each_step_which_one_rank_may_read_alone():
    result = solved("number")
    if COMM.rank == COMM.size - 1:
        powers = [float(u.value) for u in result.controls]
        assert powers[0] == pytest.approx(2.0 + result.times[0])
        assert powers[-1] == result.control.value == result.problem.control.value != powers[0]
        assert len(result.states[1:3]) == 2


def assert_same(loaded, result):
    assert loaded.times == pytest.approx(result.times)
    for name in ("states", "controls", "adjoints"):
        assert sums(getattr(loaded, name)) == pytest.approx(sums(getattr(result, name)))
    assert sums(loaded.multipliers(0)) == pytest.approx(sums(result.multipliers(0)))
    assert list(loaded.multipliers(1)) == pytest.approx(list(result.multipliers(1)))
    assert pdeopt.solve(result.problem, start=loaded).iterations == 0


def test_a_saved_result_has_all_steps_and_a_series_for_paraview(result, shared_path):
    result.save(shared_path)
    assert_same(pdeopt.load_result(shared_path), result)
    assert json.loads((shared_path / "summary.json").read_text())["times"] == list(result.times)
    series = ElementTree.parse(shared_path / "fields.xdmf").find("Domain/Grid")
    assert [float(t.get("Value")) for t in series.iter("Time")] == pytest.approx(result.times)
    items = series.findall("Grid/Attribute[@Name='state']/DataItem")
    names = [item.text.partition(":")[2] for item in items]
    with h5py.File(shared_path / "fields.h5", locking=False) as file:
        written = [np.sum(file[name][:] ** 2) for name in names]
    assert written == pytest.approx(sums(result.states))


def test_the_stored_result_in_time_opens(result):
    assert_same(pdeopt.load_result(STORED / "time"), result)


@pytest.mark.slow
def test_the_picture_has_snapshots_and_curves(result):
    figure, peaks = result.plot(), [highest(owned(state)) for state in result.states]
    if COMM.rank == 0:
        panels = {axes.get_title(): axes for axes in figure.axes}
        assert {"state, t = 0.16", "state, t = 0.8", "control, t = 0.48"} <= panels.keys()
        assert panels["state"].lines[0].get_xydata() == pytest.approx(np.c_[result.times, peaks])


def test_a_job_goes_on_from_its_checkpoint_unless_the_steps_differ(result, shared_path):
    with pytest.raises(pdeopt.Interrupted):
        solved("integrals", checkpoint=shared_path, time_limit=0)
    with pytest.raises(ProblemError, match="another problem"):
        solved("integrals", STEPS + 1, checkpoint=shared_path)
    seen = []
    resumed = solved("integrals", checkpoint=shared_path, callback=seen.append)
    assert seen[0].iteration == 2
    assert resumed.objective == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parametrize(
    "name", ["control bounds", pytest.param("state bound", marks=pytest.mark.slow)]
)
def test_a_nested_solve_is_rebalanced_and_resumed(name, shared_path, monkeypatch):
    def stop(step):
        if (step.level, step.iteration) == (1, 2):
            raise InterruptedError

    monkeypatch.setattr(balancing, "_LEAST_CELLS", 1)
    monkeypatch.setattr(choice, "COARSEST_IN_TIME", 10)
    case, seen = CASES[name], []
    options = {"checkpoint": shared_path, "checkpoint_interval": 0, "linear_solver": "multigrid"}
    solve = partial(pdeopt.solve_nested, partial(stated, case, EULER), refinements=1, **options)
    with pytest.raises(InterruptedError):
        solve(lopsided(CELLS // 2), callback=stop)
    resumed = solve(lopsided(CELLS // 2), callback=seen.append)
    assert (seen[0].level, seen[0].iteration) == (1, 2)
    assert imbalance(resumed.problem.domain.mesh) <= 1.1
    assert resumed.objective == pytest.approx(optimum(case, EULER), rel=case.tolerance)


@pytest.mark.slow
def test_a_study_without_an_exact_solution_compares_whole_trajectories():
    def build(domain):
        y, u, v, x = unknowns(domain)
        time = Time(domain, 1.0, 4, "crank-nicolson", refine_by=2)
        return Problem(
            domain,
            state=y,
            control=u,
            time=time,
            objective=((y - time.t**2 * ufl.cos(np.pi * x[0])) ** 2 + u**2) * domain.dx,
            equation=((time.derivative(y) - u) * v + 0.1 * y.dx(0) * v.dx(0)) * domain.dx,
        )

    rows = pdeopt.refinement_study(build, pdeopt.unit_interval(4), 4).rows
    assert rows[2]["state_l2_order"] == pytest.approx(2, abs=0.1)
    # A control is extrapolated over half a step at both ends, which adds an error of order 2.5.
    assert 2 < rows[2]["control_l2_order"] < 2.5


def plain(domain=None, steps=3, refine_by=1, **changes):
    """Each of `changes` makes an argument from (time, y, u, dx)."""
    domain = domain or pdeopt.unit_square(2)
    y, u, v, _ = unknowns(domain)
    time, dx = Time(domain, 1.0, steps, refine_by=refine_by), domain.dx
    parts = {"control": u, "time": time, "objective": (y**2 + u**2) * dx}
    parts["equation"] = (time.derivative(y) - u) * v * dx
    parts |= {name: make(time, y, u, dx) for name, make in changes.items()}
    return Problem(domain, state=y, **parts)


def constrained(make):
    return {"constraints": lambda *parts: [make(*parts)]}


MISTAKES = {
    "Pass that same Time": {"time": lambda *_: None},
    "another Time": constrained(lambda t, y, u, dx: Bounds(u, Time(t.domain, 1.0, 3).t)),
    "needs a control": {"control": lambda *_: None},
    "steady lists the controls": {"steady": lambda t, y, u, dx: y},
    "must not contain the state": {"initial": lambda t, y, u, dx: y},
    "must be affine": {"initial": lambda t, y, u, dx: u**2},
    "initial is NaN": {"initial": lambda t, y, u, dx: fem.Constant(t.domain.mesh, np.nan)},
    "does not apply to a control": {
        "objective": lambda t, y, u, dx: (y + t.derivative(u)) ** 2 * dx
    },
    "first order only": {"objective": lambda t, y, u, dx: t.derivative(t.derivative(y)) * dx},
    "a value for each of the 3 steps": constrained(lambda t, y, u, dx: Bounds(u, t.series([1, 2]))),
    "sparsity must not depend": {"sparsity": lambda t, y, u, dx: t.t},
    "bounds on a time.integral": constrained(
        lambda t, y, u, dx: IntegralBounds(t.integral(u * dx), t.t)
    ),
    "At t = 0.666667: The bounds .* are crossed": constrained(
        lambda t, y, u, dx: Bounds(u, t.t, 0.5)
    ),
    "must lie from 0 to 1": {
        "measurements": lambda t, y, u, dx: [Measurements(y, [[0.5, 0.5]], [[1.0]], times=[1.5])]
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ProblemError, match=message):
        pdeopt.solve(plain(**MISTAKES[message]))


@pytest.mark.parametrize("arguments", [(0.0, 3), (1.0, 0), (1.0, 2.5), (1.0, 3, "explicit")])
def test_a_time_needs_an_end_whole_steps_and_a_known_scheme(arguments):
    with pytest.raises(ProblemError, match="must be"):
        Time(pdeopt.unit_interval(4), *arguments)


@pytest.mark.slow
def test_an_infeasible_problem_says_where_and_when():
    limits = {"constraints": lambda t, y, u, dx: [Bounds(u, upper=1.0), Bounds(y, lower=2 * t.t)]}
    with pytest.raises(pdeopt.ConvergenceError, match=r"infeasible.*violated by .* and t = 1\b"):
        pdeopt.solve(plain(**limits))


def test_a_trajectory_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ProblemError, match=r"at 819,200 steps.* [\d,.]+ GiB.*fewer steps"):
        pdeopt.solve_nested(lambda d: plain(d, 200, refine_by=4), pdeopt.unit_square(2), 6)


def test_what_is_for_steady_problems_says_so(result):
    with pytest.raises(ProblemError, match="steady problems"):
        pdeopt.solve_adaptive(plain, pdeopt.unit_square(2), 1)
    with pytest.raises(ProblemError, match="steady problems"):
        pdeopt.sensitivity(result, result.problem.time.t)
