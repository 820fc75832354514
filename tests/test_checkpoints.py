"""Checkpoints and saved results, within one process."""

import errno
import io
import json
import os
import shutil
import signal
import stat
import time
import zipfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt
from pdeopt import Bounds
from pdeopt.domain.domain import cell_count
from pdeopt.output import archive
from problems import budget, distributed_control, state_constraints, stokes_control
from tests.cases import CASES
from tests.helpers import COMM, distance, on_one_rank, points_of, poisson, written

STORED = Path(__file__).parent / "stored"


def nested(build=state_constraints.build, cells=8, refinements=1, comm=COMM, **options):
    return pdeopt.solve_nested(build, pdeopt.unit_square(cells, comm=comm), refinements, **options)


def steps(result):
    return [(s.level, s.iteration, s.active) for r in [*result.levels, result] for s in r.history]


def moments(function):
    """Integrals that tell functions on two copies of a mesh apart."""
    mesh = function.function_space.mesh
    x, ones = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.ones(function.ufl_shape))
    weighted = ufl.inner(function, function + ones * (x[0] + 2 * x[len(x) - 1] ** 2))
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(weighted * ufl.dx(degree=4))))


def cubic(x):
    return x[0] ** 3 + 2 * x[0] * x[len(x) - 1]


def projection(domain):
    """Its solution is `cubic`, so that each node's value tells whether it is in its place."""
    y, x = (
        fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3))),
        ufl.SpatialCoordinate(domain.mesh),
    )
    return pdeopt.Problem(domain, state=y, objective=(y - cubic(x)) ** 2 * domain.dx)


def miss(function):
    x = points_of(function)[: function.function_space.mesh.geometry.dim]
    return np.abs(function.x.array[: x.shape[1]] - cubic(x)).max(initial=0.0)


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


def moved(domain):
    domain.mesh.geometry.x[:, 0] **= 1.01
    return domain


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


def test_a_checkpoint_of_a_refined_mesh_holds_little_but_its_values(shared_path):
    nested(distributed_control.build, 4, 3, checkpoint=shared_path)
    # State, control, adjoint, and the multiplier for the user and for the solver.
    assert max(shared_path.iterdir()).stat().st_size < 1.5 * 5 * 8 * 33**2


def stretched():
    """Its cells are cut by other diagonals than its new shape would choose."""
    coarse = pdeopt.unit_cube(1)
    fine = coarse.refine()
    for domain in (coarse, fine):
        domain.mesh.geometry.x[:] = domain.mesh.geometry.x @ [(1, 0, 0), (2, 1, 0), (-3, 1, 1)]
    return fine


@pytest.mark.parametrize(
    ("make", "halvings"),
    [
        (lambda: pdeopt.unit_interval(3).refine(), 1),
        (lambda: pdeopt.unit_square(2, cell="quadrilateral").refine().refine(), 2),
        (lambda: pdeopt.unit_cube(1).refine().refine(), 2),
        (lambda: pdeopt.disc(2).refine(), 0),
        (lambda: moved(pdeopt.unit_square(2).refine()).refine(), 1),
        (stretched, 0),
    ],
    ids=["interval", "quadrilaterals", "tetrahedra", "curved", "moved", "stretched"],
)
def test_a_mesh_is_stored_as_a_recipe_as_far_as_that_rebuilds_it(make, halvings, shared_path):
    result = pdeopt.solve(projection(make()), checkpoint=shared_path, linear_solver="direct")
    (path,) = shared_path.iterdir()
    with zipfile.ZipFile(path) as file:
        assert json.loads(file.read("header.json"))["levels"][0]["mesh"]["halvings"] == halvings
    assert on_one_rank(lambda comm: miss(pdeopt.load_result(path, comm=comm).state)) < 1e-9
    assert cell_count(pdeopt.load_result(path).state.function_space.mesh) == cell_count(
        result.problem.domain.mesh
    )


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


@pytest.mark.parametrize(
    "name", ["stokes", "five_heaters", "hexahedra", "shifted_gradient_and_flux_bounds"]
)
def test_a_saved_result_loads_and_starts_a_solve(name, shared_path, monkeypatch):
    monkeypatch.setattr(archive, "_PIECE_ROWS", 50)
    result = pdeopt.solve(CASES[name](COMM))
    result.save(shared_path)
    loaded = pdeopt.load_result(shared_path)
    assert (loaded.objective, loaded.history) == (result.objective, result.history)
    assert moments(loaded.state) == pytest.approx(moments(result.state), rel=1e-12)
    again = pdeopt.solve(CASES[name](COMM), start=loaded)
    assert again.iterations <= (result.iterations // 2 if "gradient" in name else 0)
    alone = on_one_rank(lambda comm: moments(pdeopt.load_result(shared_path, comm=comm).adjoint))
    assert alone == pytest.approx(moments(result.adjoint), rel=1e-12)


@pytest.mark.parametrize("element", [("Lagrange", 3), ("N1curl", 1)], ids=str)
def test_a_start_from_a_copy_of_the_mesh_that_is_numbered_otherwise(element, shared_path):
    def projection(is_turned):
        serial = meshes.create_unit_square(MPI.COMM_SELF, 3, 3).geometry
        cells, points = serial.dofmaps[0].astype(np.int64), serial.x[:, :2]
        cells = cells[::-1, (1, 2, 0)] if is_turned else cells
        own = slice(0 if COMM.rank else None)
        geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
        mesh = meshes.create_mesh(COMM, np.ascontiguousarray(cells[own]), geometry, points[own])
        y, x = fem.Function(fem.functionspace(mesh, element)), ufl.SpatialCoordinate(mesh)
        domain, miss = pdeopt.Domain(mesh), y - (x if y.ufl_shape else x[1] ** 3) * x[0]
        return domain, y, ufl.inner(miss, miss) * domain.dx

    def solved(is_turned, **options):
        domain, y, energy = projection(is_turned)
        u = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, y.ufl_shape or None)))
        equation = ufl.inner(y - u, ufl.TestFunction(y.function_space)) * domain.dx
        objective = energy + ufl.inner(u, u) * domain.dx
        problem = pdeopt.Problem(domain, state=y, control=u, objective=objective, equation=equation)
        return pdeopt.solve(problem, **options)

    solved(False).save(shared_path)
    assert solved(True, start=pdeopt.load_result(shared_path)).iterations == 0


def test_a_loaded_result_starts_a_finer_level_and_is_drawn(shared_path):
    whole = nested(distributed_control.build, refinements=2)
    whole.levels[-1].save(shared_path)
    loaded = pdeopt.load_result(shared_path)
    fine = distributed_control.build(pdeopt.unit_square(16).refine())
    assert pdeopt.solve(fine, start=loaded).iterations == whole.iterations
    assert [level.objective for level in loaded.levels] == [whole.levels[0].objective]
    with pytest.raises(pdeopt.ProblemError, match="another mesh: its mesh has 512 cells"):
        pdeopt.solve(distributed_control.build(pdeopt.unit_square(17)), start=loaded)
    assert (loaded.plot() is None) == (COMM.rank > 0)


def test_a_later_format_is_refused(shared_path):
    if COMM.rank == 0:
        with zipfile.ZipFile(shared_path / "result.npz", "w") as file:
            file.writestr("header.json", '{"format_version": 99}')
    COMM.barrier()
    with pytest.raises(pdeopt.ProblemError, match=r"format 99.*Upgrade"):
        pdeopt.load_result(shared_path)


@pytest.mark.parametrize("folder", ["checkpoint", "format_2/checkpoint"])
def test_the_stored_checkpoints_resume(folder, shared_path):
    if COMM.rank == 0:
        shutil.copytree(STORED / folder, shared_path, dirs_exist_ok=True)
    seen = []
    result = nested(cells=4, checkpoint=shared_path, callback=seen.append)
    assert (seen[0].level, seen[0].iteration) == (1, 3)
    assert result.objective == pytest.approx(nested(cells=4).objective, rel=1e-6)


@pytest.mark.parametrize(
    ("folder", "solve"),
    [
        ("result", lambda: nested(partial(budget.build, beta=1e-3), cells=2)),
        ("format_2/result", lambda: nested(partial(budget.build, beta=1e-3), cells=2)),
        ("fields_only/scalar", lambda: nested(partial(distributed_control.build, alpha=1e-3), 2)),
        ("fields_only/mixed", lambda: nested(stokes_control.build, 2, 0)),
    ],
)
def test_the_stored_results_open_whole(folder, solve):
    loaded, fresh = pdeopt.load_result(STORED / folder), solve()
    summary = json.loads((STORED / folder / "summary.json").read_text())
    assert loaded.objective == summary["objective"] == pytest.approx(fresh.objective, rel=1e-8)
    assert [level.objective for level in loaded.levels] == [
        s["objective"] for s in summary["levels"]
    ]
    assert len(loaded.history) == summary["iterations"]
    for old, new in zip(
        *(
            (r.state, r.control, r.adjoint, r.multiplier(0), r.active_set(0))
            for r in (loaded, fresh)
        ),
        strict=True,
    ):
        assert moments(old) == pytest.approx(moments(new), rel=1e-7)
    assert pdeopt.solve(fresh.problem, start=loaded).iterations == 0


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_stored_recipes_put_each_value_in_its_place(cell):
    assert miss(pdeopt.load_result(STORED / "format_2" / f"{cell}.npz").state) < 1e-9
