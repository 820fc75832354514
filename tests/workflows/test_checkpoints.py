"""Stopping and resuming from checkpoints, within one process."""

import errno
import io
import os
import signal
import stat
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeopt
from pdeopt import Bounds
from pdeopt.output import archive
from problems import budget, distributed_control, stokes_control
from testbed.ranks import on_one_rank
from tests.helpers import COMM, distance, moments, moved, nested, poisson, written

pytestmark = pytest.mark.two_ranks


def steps(result):
    return [(s.level, s.iteration, s.active) for r in [*result.levels, result] for s in r.history]


@pytest.mark.parametrize("options", [{}, {"penalties": [10.0, 1e3, 1e5]}], ids=str)
def test_a_job_that_stops_after_every_step_loses_little(options, shared_path):
    def build(domain):
        return poisson(domain, lambda y, u, x: [Bounds(y, upper=0.05)], alpha=1e-2)

    whole, reasons = nested(build, 6, **options), []
    for _ in range(2 * len(steps(whole))):
        try:
            result = nested(build, 6, checkpoint=shared_path, time_limit=0, **options)
            break
        except pdeopt.Interrupted as interruption:
            reasons.append(str(interruption))
    assert "time limit" in reasons[0]
    assert 5 < len(reasons) < len(steps(result)) <= len(steps(whole)) + 4
    assert result.objective == pytest.approx(whole.objective, rel=1e-6)
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    assert len(list(shared_path.glob("checkpoint-*"))) == 4


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(number, shared_path):
    def send(step):
        if step.iteration == 2 and COMM.rank == COMM.size - 1:
            signal.raise_signal(number)

    before = signal.getsignal(number)
    with pytest.raises(pdeopt.Interrupted, match=number.name) as caught:
        nested(checkpoint=shared_path, callback=send)
    assert signal.getsignal(number) is before
    (path,) = shared_path.iterdir()
    loaded = pdeopt.load_result(path)
    assert (loaded.converged, loaded.iterations) == (False, 2)
    assert loaded.history == caught.value.result.history


def test_other_ranks_go_on_and_further(shared_path):
    build, seen = partial(budget.build, beta=1e-3), []
    on_one_rank(lambda comm: nested(build, comm=comm, checkpoint=shared_path).objective)
    result = nested(build, refinements=2, checkpoint=shared_path, callback=seen.append)
    whole = nested(build, refinements=2)
    assert {step.level for step in seen} == {2}
    assert result.objective == pytest.approx(whole.objective, rel=1e-8)
    adopted, solved = result.levels[1], whole.levels[1]
    assert moments(adopted.control) == pytest.approx(moments(solved.control), rel=1e-8)
    assert distance(adopted.control, adopted.problem.control) == 0
    assert adopted.multiplier(adopted.problem.constraints[1]) == pytest.approx(solved.multiplier(1))


@pytest.mark.parametrize("level", [0.0, 300.0])
def test_an_obstacle_problem_resumes(level, shared_path):
    """The load presses the whole membrane but for its rim onto the obstacle."""

    def build(domain):
        y = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
        energy = (ufl.inner(ufl.grad(y), ufl.grad(y)) / 2 + 1e3 * y) * domain.dx
        bcs, floor = [pdeopt.Dirichlet(y, level)], Bounds(y, lower=level - 0.3)
        return pdeopt.Problem(domain, state=y, objective=energy, bcs=bcs, constraints=[floor])

    nested(build, 4, checkpoint=shared_path)
    seen = []
    result = nested(build, 4, 2, checkpoint=shared_path, callback=seen.append)
    assert {step.level for step in seen} == {2}
    assert pdeopt.evaluate(result.state, [(0.3, 0.6)]) == pytest.approx(level - 0.3, abs=1e-12)


def test_a_tighter_tolerance_solves_finished_levels_again(shared_path):
    rough = nested(checkpoint=shared_path, tolerance=1e-2)
    tight = nested(checkpoint=shared_path, tolerance=1e-9)
    assert tight.residual <= 1e-10 < 1e-6 < rough.residual
    assert tight.violation < 1e-11


@pytest.mark.parametrize(
    "task",
    [
        lambda build, domain, **o: pdeopt.refinement_study(build, domain, 1, **o).results,
        lambda build, domain, **o: (
            pdeopt.parameter_study(build, domain, "alpha", [1, 0.1], **o).results
        ),
        lambda build, domain, **o: [pdeopt.solve_adaptive(build, domain, 2, **o)],
        lambda build, domain, **o: [pdeopt.solve(build(domain), **o)],
    ],
    ids=["study", "sweep", "adaptive", "solve"],
)
def test_every_kind_of_job_resumes(task, shared_path):
    seen = []
    run = partial(task, distributed_control.build, pdeopt.unit_square(6), checkpoint=shared_path)
    first, second = run(), run(callback=seen.append)
    assert not seen
    assert [result.objective for result in first] == [result.objective for result in second]


def varied(alpha=1e-8, upper=0.0, edge=0.0, load=0.0, **changes):
    def build(domain):
        def equation(y, u, v, x):
            source = u + fem.Constant(domain.mesh, load)
            return ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - source * v * domain.lumped_dx

        parts = {"equation": equation, "bcs": lambda y, *_: [pdeopt.Dirichlet(y, edge)], **changes}
        return poisson(domain, lambda y, u, x: [Bounds(u, upper=upper)], alpha, **parts)

    return build


@pytest.mark.parametrize(
    ("build", "domain", "difference"),
    [
        (varied(alpha=1.001e-8), None, "another problem: they differ in the objective"),
        (varied(upper=1e-6), None, r"differ in constraints\[0\] \(Bounds\)\."),
        (varied(edge=1e-4), None, "the Dirichlet conditions"),
        (varied(load=1e-4), None, r"they differ in the equation\."),
        (stokes_control.build, None, "finite elements"),
        (varied(), lambda: pdeopt.unit_square(5), "another mesh: its mesh has 32 cells.*one 50"),
        (varied(), lambda: moved(pdeopt.unit_square(4)), "cells of its mesh lie elsewhere"),
    ],
)
def test_a_foreign_checkpoint_is_refused_with_the_difference(
    build, domain, difference, shared_path
):
    pdeopt.solve(varied()(pdeopt.unit_square(4)), checkpoint=shared_path)
    with pytest.raises(pdeopt.ProblemError, match=difference):
        pdeopt.solve(build(domain() if domain else pdeopt.unit_square(4)), checkpoint=shared_path)
    assert len(list(shared_path.iterdir())) == 1


@pytest.mark.parametrize("has_fingerprints", [True, False])
def test_a_stiff_equation_hides_no_change_of_its_actuator(
    has_fingerprints, shared_path, monkeypatch
):
    def build(width):
        def equation(y, u, v, x):
            acts = ufl.conditional(x[0] < fem.Constant(y.function_space.mesh, width), 1, 0)
            return (2e11 * ufl.inner(ufl.grad(y), ufl.grad(v)) - acts * u * v) * ufl.dx

        return poisson(pdeopt.unit_square(4), alpha=1e-26, equation=equation)

    pdeopt.solve(build(1.0), checkpoint=shared_path)
    if has_fingerprints:
        with pytest.raises(pdeopt.ProblemError, match="differ in the equation"):
            pdeopt.solve(build(0.5), checkpoint=shared_path)
    else:
        monkeypatch.setattr("pdeopt.workflows.checkpointing.differences", lambda *_: [])
        resumed = pdeopt.solve(build(0.5), checkpoint=shared_path)
        assert resumed.objective == pytest.approx(pdeopt.solve(build(0.5)).objective, rel=1e-8)


def test_other_parameters_are_named(shared_path):
    nested(distributed_control.build, checkpoint=shared_path)
    with pytest.raises(pdeopt.ProblemError, match=r"alpha is 1e-05 there and 0\.1 here"):
        nested(partial(distributed_control.build, alpha=0.1), checkpoint=shared_path)


def flipped(content):
    place = content.rindex(b"NUMPY") + 130
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize("damage", [lambda c: c[: len(c) // 2], lambda c: b"", flipped])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, shared_path):
    options, seen = {"checkpoint": shared_path, "checkpoint_interval": 0}, []
    whole = nested(distributed_control.build, **options)
    newest = max(shared_path.glob("checkpoint-*"))
    written(newest, damage(newest.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        result = nested(distributed_control.build, callback=seen.append, **options)
    assert [(step.level, step.iteration) for step in seen] == [(1, whole.iterations)]
    assert result.objective == pytest.approx(whole.objective, rel=1e-12)


def failing_reads(monkeypatch, times):
    """So many reads fail on the last rank, as they do on a busy file system."""
    failures = iter(range(times * (COMM.rank == COMM.size - 1)))

    class Flaky(io.FileIO):
        def readinto(self, buffer):
            if next(failures, None) is not None:
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
            return super().readinto(buffer)

        def readall(self):
            buffer = bytearray(os.fstat(self.fileno()).st_size)
            return bytes(buffer[: self.readinto(buffer)])

    monkeypatch.setattr(archive, "io", SimpleNamespace(FileIO=Flaky))
    monkeypatch.setattr(archive, "_PAUSES", (0, 0))


def test_a_read_error_costs_no_checkpoint(shared_path, monkeypatch):
    solve, seen = partial(nested, distributed_control.build, 4, 0, checkpoint=shared_path), []
    solve()
    failing_reads(monkeypatch, 100)
    with pytest.raises(pdeopt.ProblemError, match=r"Cannot read.*Stale.*try again"):
        solve()
    failing_reads(monkeypatch, 2)
    solve(callback=seen.append)
    assert not seen
    assert [path.name for path in shared_path.iterdir()] == ["checkpoint-level00-0001.npz"]


def test_a_slow_rank_is_waited_for_when_another_finds_damage(shared_path, monkeypatch):
    solve, share = partial(nested, distributed_control.build, 4, 0), archive._share
    whole = solve(checkpoint=shared_path)
    (path,) = shared_path.iterdir()
    written(path, flipped(path.read_bytes()))

    def slowly(*arguments):
        time.sleep(0.1 * (COMM.rank == 0))
        return share(*arguments)

    monkeypatch.setattr("pdeopt.failures._PATIENCE", -0.5)
    monkeypatch.setattr(archive, "_share", slowly)
    with pytest.warns(UserWarning, match="damaged"):
        assert solve(checkpoint=shared_path).objective == whole.objective


def test_a_checkpoint_is_on_the_disk_before_its_name_is(shared_path, monkeypatch):
    synced = []

    def fsync(descriptor):
        names = [path.suffix for path in shared_path.iterdir()]
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), names))

    monkeypatch.setattr(os, "fsync", fsync)
    nested(distributed_control.build, 2, 0, checkpoint=shared_path)
    assert synced == ([] if COMM.rank else [(False, [".partial"]), (True, [".npz"])])


def test_a_failed_write_leaves_the_earlier_checkpoint_whole(shared_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    def fill_disk(step):
        if step.iteration == 2:
            monkeypatch.setattr(np.lib.format, "write_array", full)

    with pytest.raises(pdeopt.ProblemError, match=r"No space left.*Make room"):
        nested(checkpoint=shared_path, checkpoint_interval=0, callback=fill_disk)
    (path,) = shared_path.iterdir()
    assert pdeopt.load_result(path).iterations == 1
