"""Stop signals, launchers and pipes. `benchmarks.stops` and `make slurm` go further."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

import pdeopt
from pdeopt.signals import noted_signal, noting_signals
from problems import distributed_control, initial_state
from testbed.jobs import BY_METIS, Job, stop
from testbed.oracle import conic_optimum
from testbed.processes import finish, launch
from tests.helpers import COMM, poisson


@pytest.mark.serial
@pytest.mark.parametrize(
    "moments",
    [
        [("compiling", 1), ("ordering", 1)],
        pytest.param([("compiling", 2), ("ordering", 2), ("writing", 2)], marks=pytest.mark.slow),
    ],
    ids=["one rank", "two ranks"],
)
def test_sigterm_at_a_bad_moment_loses_nothing(moments, tmp_path, monkeypatch):
    (tmp_path / "dolfinx").mkdir()
    quick = '{"cffi_extra_compile_args": ["-O0", "-g0"]}'
    (tmp_path / "dolfinx" / "dolfinx_jit_options.json").write_text(quick)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    job = Job(tmp_path / "out", "distributed_control", "--cells", 32, petsc=BY_METIS)
    for moment, ranks in moments:
        for _ in range(10):  # On a busy machine, the job may finish before its moment is seen.
            run, _ = stop(job, ranks, moment, signal.SIGTERM, XDG_CACHE_HOME=str(tmp_path))
            if run.returncode:
                break
            shutil.rmtree(job.folder)
        assert run.returncode == 3, (moment, run.stderr)
    problem, seen = distributed_control.build(pdeopt.unit_square(32)), []
    oracle = conic_optimum(problem)
    resumed = pdeopt.solve(problem, checkpoint=job.folder, callback=seen.append)
    assert all(step.iteration > 1 for step in seen)
    assert resumed.objective == pytest.approx(oracle.objective, rel=1e-8)


def test_a_signal_in_the_last_step_is_not_dropped(shared_path):
    whole = pdeopt.solve(poisson(pdeopt.unit_square(4)))

    def send(step):
        if step.iteration == whole.iterations and COMM.rank == 0:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(pdeopt.Interrupted, match="SIGUSR1") as caught:
        pdeopt.solve(poisson(pdeopt.unit_square(4)), checkpoint=shared_path, callback=send)
    assert caught.value.result.converged


def test_a_signal_that_another_thread_takes_during_the_poll_is_noted(monkeypatch):
    """Python runs its handler only when the main thread looks, or lets go of the interpreter."""
    libc, is_over = ctypes.PyDLL(None), threading.Event()  # These calls do not let go.
    threading.Thread(target=is_over.wait, daemon=True).start()
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def taken_just_before():
        libc.kill(os.getpid(), signal.SIGTERM)
        libc.read(reader, ctypes.create_string_buffer(1), 1)
        return set()

    before = signal.set_wakeup_fd(writer)
    with suppress(pdeopt.Interrupted), noting_signals():
        with monkeypatch.context() as patch:
            patch.setattr(signal, "sigpending", taken_just_before)
            noted = noted_signal()
        raise pdeopt.Interrupted("The signal goes no further.", None)
    is_over.set()
    signal.set_wakeup_fd(before)
    os.close(reader)
    os.close(writer)
    assert noted == signal.SIGTERM


def test_a_problem_in_time_stops_on_a_signal_and_resumes(shared_path):
    def solve(**options):
        return pdeopt.solve(initial_state.build(pdeopt.unit_square(4), steps=5), **options)

    def send(_):
        if COMM.rank == COMM.size - 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(pdeopt.Interrupted, match="SIGTERM") as caught:
        solve(checkpoint=shared_path, callback=send)
    assert not caught.value.result.converged
    seen = []
    resumed = solve(checkpoint=shared_path, callback=seen.append)
    assert seen[0].iteration == 2
    assert resumed.objective == pytest.approx(solve().objective, rel=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("threads", ["/proc/self/task", "/no/proc"])
def test_metis_is_chosen_only_while_no_thread_can_get_sigterm(threads):
    script = f"""
import pdeopt, numpy, pathlib, threading
pdeopt.signals._THREADS = pathlib.Path({threads!r})
numpy.ones((600, 600)) @ numpy.ones((600, 600))
from pdeopt.linalg.factorization.mumps import _METIS, _nested_dissection
from pdeopt.signals import deferring_sigterm
guarded = deferring_sigterm()(_nested_dissection)
assert guarded() == _METIS and _nested_dissection() != _METIS
threading.Thread(target=threading.Event().wait, daemon=True).start()
assert guarded() != _METIS
"""
    run = finish(launch("-c", script, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2"))
    assert run.returncode == 0, run.stderr


WITH_CHILDREN = """
import multiprocessing, os, signal, subprocess, time
import pdeopt
from problems import distributed_control

def end_children():
    program = subprocess.Popen(["sleep", "20"])
    program.terminate()
    assert program.wait() == -signal.SIGTERM
    fork = multiprocessing.get_context("fork").Process(target=time.sleep, args=[20])
    fork.start()
    fork.terminate()
    fork.join()
    assert fork.exitcode == -signal.SIGTERM

def default_domain():
    end_children()
    return pdeopt.unit_square(2)

def build(domain):
    end_children()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply_async(time.sleep, [400])
    return distributed_control.build(domain)

end_children()
"""


@pytest.mark.serial
def test_a_problem_file_can_end_the_processes_that_it_starts(tmp_path):
    (tmp_path / "mine.py").write_text(WITH_CHILDREN)
    run = finish(launch("-m", "pdeopt", "solve", tmp_path / "mine.py"), timeout=200)
    assert run.returncode == 0, run.stderr


def test_a_signal_that_also_ends_the_users_process_is_an_interruption(shared_path):
    def build(domain):
        if domain is not coarse:
            subprocess.run(["sh", "-c", "kill -TERM $PPID $$"], check=True)
        return poisson(domain)

    coarse = pdeopt.unit_square(2)
    with pytest.raises(pdeopt.Interrupted, match="SIGTERM") as caught:
        pdeopt.solve_nested(build, coarse, 1, checkpoint=shared_path)
    assert caught.value.result.converged


@pytest.mark.slow
@pytest.mark.serial
def test_a_script_can_be_stopped_outside_a_solve(tmp_path):
    script = (
        "import pdeopt, time; from problems.distributed_control import build;"
        f"pdeopt.solve(build(pdeopt.unit_square(2)), checkpoint={str(tmp_path)!r});"
        "print(flush=True); time.sleep(400)"
    )
    process = launch("-c", script)
    process.stdout.readline()
    process.terminate()
    run = finish(process, timeout=100)
    assert (run.returncode, run.stderr) == (-signal.SIGTERM, "")


@pytest.mark.serial
def test_tasks_that_mpi_has_not_connected_are_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    with pytest.raises(pdeopt.ProblemError, match=r"2 tasks.*--mpi=pmi2"):
        pdeopt.solve(poisson(pdeopt.unit_square(2)), checkpoint=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.warns(UserWarning, match="not connected"):
        pdeopt.solve(poisson(pdeopt.unit_square(2)))


@pytest.mark.serial
def test_a_closed_pipe_ends_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "pdeopt", "solve", "distributed_control", "--cells", "2"]
    run = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, text=True, timeout=500)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.slow
@pytest.mark.serial
def test_six_jobs_share_a_cold_compiler_cache(tmp_path):
    line = ["-m", "pdeopt", "solve", "distributed_control", "--cells", 4]
    runs = map(finish, [launch(*line, XDG_CACHE_HOME=str(tmp_path)) for _ in range(6)])
    outcomes = {(run.returncode, run.stderr, run.stdout) for run in runs}
    assert [outcome[:2] for outcome in outcomes] == [(0, "")]
