"""Whole jobs that are killed, signalled, or fail on one rank, and long runs in one process."""

import signal

import pytest
from dolfinx import jit

import pdeopt
from problems import distributed_control, state_constraints
from testbed import leaks
from testbed.jobs import Job
from testbed.oracle import conic_optimum
from testbed.processes import await_steps, command, finish, launch
from testbed.ranks import on_one_rank
from tests.cli.test_mistakes import PROBLEM
from tests.helpers import COMM, IS_OPEN_MPI, integrate, poisson, unknowns

pytestmark = pytest.mark.two_ranks

QUICK = "import pdeopt.failures\npdeopt.failures._PATIENCE = 0.2\n"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "is_writing"),
    [
        ((1, 2), True),
        pytest.param((2, 3), False, marks=pytest.mark.slow),
        pytest.param((3, 1), True, marks=pytest.mark.slow),
    ],
)
def test_a_killed_job_resumes_on_other_ranks(ranks, is_writing, tmp_path):
    job = Job(tmp_path, "distributed_control", "--cells", 8, "--refine", 1)
    job.kill(ranks[0], steps=3, is_writing=is_writing)
    objective, first_step = job.resume(ranks[1])
    assert first_step > (0, 1)
    oracle = conic_optimum(distributed_control.build(pdeopt.unit_square(16)))
    assert objective == pytest.approx(oracle.objective, rel=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("name", [pytest.param("SIGTERM", marks=pytest.mark.slow), "SIGUSR1"])
def test_a_signal_to_the_launcher_does_what_the_manual_says(name, tmp_path):
    arguments = ["solve", "state_constraints", "--cells", 8, "--refine", 5, "--output", tmp_path]
    process = launch("-m", "pdeopt", *arguments, ranks=2)
    while "level 1 step" not in await_steps(process)[0]:
        pass
    process.send_signal(signal.Signals[name])
    run = finish(process)
    if IS_OPEN_MPI and name == "SIGTERM":  # It kills the ranks, and the earlier checkpoints stay.
        assert run.returncode != 0
    else:
        assert (run.returncode, run.stderr.count(f"stopped by {name}")) == (3, 1), run.stderr
    assert pdeopt.load_result(max(tmp_path.glob("checkpoint-*"))).iterations > 0


@pytest.mark.slow
@pytest.mark.serial
def test_the_log_of_a_launcher_is_plain_and_says_how_to_stop(tmp_path):
    run = command("solve", "distributed_control", "--cells", 4, "--output", tmp_path, ranks=2)
    steps = pdeopt.load_result(tmp_path).iterations
    assert (run.stdout.count("level 0 step"), run.stdout.count("\x1b")) == (steps, 0)
    assert ("send SIGUSR1 to mpirun" in run.stdout) == IS_OPEN_MPI


@pytest.mark.serial
def test_a_failure_on_one_rank_while_the_other_communicates_ends_the_job(tmp_path):
    source = PROBLEM.replace("pass", "1 / (domain.mesh.comm.rank - 1); domain.refine()")
    (tmp_path / "mine.py").write_text(QUICK + source)
    run = command("solve", tmp_path / "mine.py", "--cells", 2, ranks=2)
    assert (run.returncode, run.stderr.count("ZeroDivisionError")) == (2, 1)
    assert "on rank 1" in run.stderr


@pytest.mark.serial
def test_a_signal_that_fails_one_ranks_code_ends_the_job_with_status_3(tmp_path):
    failing = "domain.mesh.comm.rank or subprocess.check_call('kill $PPID $$', shell=True)"
    source = PROBLEM.replace("pass", f"import subprocess; {failing}; domain.refine()")
    (tmp_path / "mine.py").write_text(QUICK + source)
    run = command("solve", tmp_path / "mine.py", "--cells", 2, ranks=2)
    assert (run.returncode, run.stderr.count("stopped by SIGTERM")) == (3, 1), run.stderr


@pytest.mark.serial
@pytest.mark.parametrize("failing", ["== 1", pytest.param("< 2", marks=pytest.mark.slow)])
def test_an_uncaught_error_in_a_script_ends_the_job_with_one_message(failing):
    script = (
        f"import pdeopt, mpi4py; assert not mpi4py.MPI.COMM_WORLD.rank {failing}; pdeopt.disc(1)"
    )
    run = finish(launch("-c", script, ranks=2))
    assert (run.returncode, run.stderr.count("AssertionError")) == (1, 1)


@pytest.mark.serial
def test_results_may_be_dropped_while_an_exception_is_raised(tmp_path):
    script = f"""
import contextlib, pdeopt
from problems.distributed_control import build
solved = lambda: pdeopt.solve(build(pdeopt.unit_square(1).refine()), checkpoint={str(tmp_path)!r})
loaded = lambda: pdeopt.load_result({str(tmp_path / "checkpoint-level00-0001.npz")!r})
for make in (solved, loaded, lambda: loaded().state, lambda: pdeopt.unit_square(1).refine()):
    with contextlib.suppress(ZeroDivisionError):
        make(), 1 / 0
"""
    run = finish(launch("-c", script), timeout=200)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.slow
def test_a_half_written_compiler_cache_blocks_nothing(shared_path, monkeypatch):
    def build(domain):
        assert integrate(7 * domain.dx) == pytest.approx(7)
        return poisson(domain)

    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "timeout", (1, ""))
    first = pdeopt.solve_nested(build, pdeopt.unit_square(3), 0)
    if COMM.rank == 0:
        entries = sorted(shared_path.glob("*.cached"), key=lambda path: path.stat().st_mtime)
        for entry in (entries[0], entries[-1]):  # The user's form, and one of ours.
            entry.unlink()
    assert pdeopt.solve_nested(build, pdeopt.unit_square(3), 0).objective == first.objective
    assert pdeopt.solve(poisson(pdeopt.unit_square(3))).objective == first.objective


@pytest.mark.three_ranks
def test_two_problems_at_once_on_split_communicators(shared_path):
    builds, side = (distributed_control.build, state_constraints.build), COMM.rank % 2
    expected = [
        on_one_rank(lambda c, b=b: conic_optimum(b(pdeopt.unit_square(12, comm=c))).objective)
        for b in builds
    ]
    half = COMM.Split(side)
    folder = shared_path / str(side)
    result = pdeopt.solve_nested(
        builds[side], pdeopt.unit_square(6, comm=half), 1, checkpoint=folder
    )
    result.save(folder)
    loaded = pdeopt.load_result(folder, comm=half)
    assert loaded.objective == pytest.approx(expected[side], rel=1e-6)
    half.Free()


@pytest.mark.three_ranks
def test_a_mesh_with_fewer_cells_than_ranks_is_saved_adapted_and_resumed(shared_path):
    def build(domain):
        y, u, v, _ = unknowns(domain)
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=((y - 1) ** 2 + u**2) * domain.dx,
            equation=(y.dx(0) * v.dx(0) - u * v) * domain.dx,
            bcs=[pdeopt.Dirichlet(y, 0.0, on=1)],
        )

    first, second = (
        pdeopt.solve_adaptive(build, pdeopt.unit_interval(1), 2, checkpoint=shared_path)
        for _ in range(2)
    )
    first.save(shared_path)
    assert second.objective == pdeopt.load_result(shared_path).objective
    oracle = on_one_rank(lambda comm: conic_optimum(build(pdeopt.unit_interval(1, comm=comm))))
    assert first.levels[0].objective == pytest.approx(oracle.objective, rel=1e-8)


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(
    "kinds",
    [("scalar", "vector", "failing"), pytest.param(leaks.KINDS, marks=pytest.mark.slow)],
    ids=["some", "all"],
)
def test_repeated_solves_leak_no_objects_and_no_communicators(kinds):
    counts = []
    for _ in range(3):
        for kind in kinds:
            leaks.solve(kind, cells=3)
        counts.append(leaks.census())
    assert counts[2] == counts[1]
