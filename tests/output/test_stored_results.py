"""What stored files hold, and that those of every format open."""

import json
import shutil
import zipfile
from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt
from pdeopt.domain.domain import cell_count
from pdeopt.output import archive
from problems import budget, distributed_control, stokes_control
from testbed.ranks import on_one_rank
from tests.cases import CASES
from tests.helpers import COMM, STORED, moments, moved, nested, points_of

pytestmark = pytest.mark.two_ranks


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
