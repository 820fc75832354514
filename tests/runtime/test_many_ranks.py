"""What keeps many ranks busy: even shares of cells, and few messages."""

from functools import partial
from itertools import permutations, product

import meshio
import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt
from pdeopt import parallel
from pdeopt.domain import balancing
from pdeopt.domain.building import build_mesh
from pdeopt.domain.domain import cell_count, owned_cell_count, refinements_of
from pdeopt.linalg.factorization.gathering import Gathered
from pdeopt.linalg.factorization.mumps import Factorization, FactorSettings
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.sparse import Sparse
from problems import distributed_control, initial_state
from testbed.messages.figures import measured
from testbed.oracle import conic_optimum
from testbed.processes import finish, launch
from testbed.ranks import on_one_rank
from tests.domain.mesh_helpers import held, midpoints, write
from tests.helpers import COMM, integrate, poisson, with_cell_tags

pytestmark = pytest.mark.two_ranks


def lopsided(n):
    """The unit square with all cells on rank 0, its left side tagged 1, and a field."""
    whole = meshes.create_unit_square(MPI.COMM_SELF, n, n)
    own = slice(0 if COMM.rank else None)
    cells, points = whole.geometry.dofmaps[0][own], whole.geometry.x[own, :2]
    ranks = graph.adjacencylist(np.zeros((len(cells), 1), np.int32))
    mesh = build_mesh(COMM, cells, whole.ufl_domain().ufl_coordinate_element(), points, ranks)
    left = meshes.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0)
    domain = pdeopt.Domain(mesh, None, meshes.meshtags(mesh, 1, left, np.ones_like(left)))
    domain = with_cell_tags(domain, lambda x: x[0] < 0.25)
    domain.fields["f"] = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    domain.fields["f"].interpolate(lambda x: x[0] * x[1])
    return domain


def imbalance(mesh):
    return COMM.allreduce(owned_cell_count(mesh), MPI.MAX) * COMM.size / cell_count(mesh)


def test_tags_and_fields_move_with_their_cells():
    domain = lopsided(4).refine().refine()
    x = ufl.SpatialCoordinate(domain.mesh)
    assert imbalance(domain.mesh) <= 1.1
    assert integrate(x[0] * domain.dx("inner")) == pytest.approx(1 / 32)
    assert integrate((x[0] + x[1]) * domain.ds("left")) == pytest.approx(1 / 2)
    assert integrate((domain.fields["f"] - x[0] * x[1]) ** 2 * domain.dx) < 1e-28


@pytest.fixture
def marked_cube(shared_path, monkeypatch):
    """A file with negative tags on cells, a side, an edge and a corner. Children always move."""
    monkeypatch.setattr(balancing, "_IMBALANCE", 0)
    monkeypatch.setattr(balancing, "_LEAST_CELLS", 0)
    cells = {
        "tetra": [np.cumsum([0, *path]) for path in permutations((4, 2, 1))],
        "triangle": [(0, 1, 3), (0, 2, 3)],
        "line": [(4, 6)],
        "vertex": [(7,)],
    }
    tags = {"tag": [[-1] + 5 * [-2], [-3, -3], [-4], [-5]]}
    mesh = meshio.Mesh(list(product((0.0, 1.0), repeat=3)), cells, cell_data=tags)
    return COMM.bcast(write(shared_path, mesh, "cube.vtu"))


def test_sets_of_points_and_negative_tags_move_with_their_cells(marked_cube):
    domain, ticks = pdeopt.read_mesh(marked_cube).refine().refine(), np.linspace(0, 1, 5)
    assert all(r.has_moved == (COMM.size > 1) for r in refinements_of(domain))
    first = midpoints(domain, "cell", -1)
    assert len(first) == 64
    assert all(x > y > z for x, y, z in first)
    assert held(domain, -3) == list(product([0], ticks, ticks))
    assert held(domain, -4) == list(product([1], ticks, [0]))
    assert held(domain, -5) == [(1, 1, 1)]


def test_a_problem_on_sets_of_points_resumes_on_other_ranks(marked_cube, shared_path):
    def solve(comm, fixed=-4, **options):
        def build(domain):
            return poisson(
                domain,
                lambda y, u, x: [pdeopt.Bounds(u, -5.0, 5.0, on=-2)],
                bcs=lambda y, u, v, x: [pdeopt.Dirichlet(y, 1.0, on=[fixed, -5])],
            )

        return pdeopt.solve_nested(build, pdeopt.read_mesh(marked_cube, comm=comm), 2, **options)

    def resume(comm):
        seen = []
        return solve(comm, checkpoint=shared_path, callback=seen.append).objective, seen

    whole = on_one_rank(lambda comm: solve(comm).objective)
    assert solve(COMM, checkpoint=shared_path).objective == pytest.approx(whole, rel=1e-8)
    assert on_one_rank(resume) == (pytest.approx(whole, rel=1e-8), [])
    with pytest.raises(pdeopt.ProblemError, match="another problem"):
        solve(COMM, fixed=-3, checkpoint=shared_path)


@pytest.mark.slow
@pytest.mark.usefixtures("deep_multigrid")
def test_a_problem_in_time_is_rebalanced_and_resumed(shared_path):
    def solve(domain, **options):
        seen, build = [], partial(initial_state.build, steps=5)
        return pdeopt.solve_nested(build, domain, 1, callback=seen.append, **options), seen

    def alone(comm, **options):
        result, seen = solve(pdeopt.unit_square(4, comm=comm), **options)
        return result.objective, len(seen)

    result, _ = solve(lopsided(4), checkpoint=shared_path, linear_solver="multigrid")
    assert imbalance(result.problem.domain.mesh) <= 1.1
    assert result.objective == pytest.approx(on_one_rank(alone)[0], rel=1e-8)
    assert on_one_rank(partial(alone, checkpoint=shared_path)) == (result.objective, 0)


@pytest.mark.usefixtures("deep_multigrid")
def test_a_nested_solve_is_rebalanced_and_resumed(shared_path):
    solve = partial(pdeopt.solve_nested, distributed_control.build, linear_solver="multigrid")
    result = solve(lopsided(4), 2, checkpoint=shared_path)
    alone = on_one_rank(lambda comm: solve(pdeopt.unit_square(4, comm=comm), 2).history)
    oracle = on_one_rank(
        lambda c: conic_optimum(distributed_control.build(pdeopt.unit_square(16, comm=c))).objective
    )
    assert imbalance(result.problem.domain.mesh) <= 1.1
    assert result.objective == pytest.approx(oracle, rel=1e-8)
    assert [step.active for step in result.history] == [step.active for step in alone]
    assert result.linear_iterations <= 1.3 * sum(step.linear_iterations for step in alone)
    seen = []
    solve(pdeopt.unit_square(4), 2, checkpoint=shared_path, callback=seen.append)
    assert not seen


def test_an_adaptive_solve_is_rebalanced():
    result = pdeopt.solve_adaptive(distributed_control.build, lopsided(6), 4)
    assert all(imbalance(r.problem.domain.mesh) <= 1.1 for r in [*result.levels[1:], result])
    cold = pdeopt.solve(distributed_control.build(result.problem.domain))
    assert result.objective == pytest.approx(cold.objective, rel=1e-8)
    assert result.iterations < cold.iterations


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["multigrid", "direct"])
def test_small_matrices_are_factored_by_one_rank(solver, monkeypatch):
    factor, ranks = Factorization.factor, set()

    def noting(self, matrix, weights):
        ranks.add(matrix.comm.size)
        factor(self, matrix, weights)

    def optimum(comm):
        return conic_optimum(distributed_control.build(pdeopt.unit_square(8, comm=comm))).objective

    monkeypatch.setattr(Factorization, "factor", noting)
    domain = pdeopt.unit_square(4).refine()
    result = pdeopt.solve(distributed_control.build(domain), linear_solver=solver)
    assert result.objective == pytest.approx(on_one_rank(optimum), rel=1e-8)
    assert COMM.size == 1 or ranks == (set() if COMM.rank else {1})


def test_all_ranks_learn_that_a_gathered_matrix_is_singular():
    matrix = Sparse.local(COMM, scipy.sparse.csr_array(np.ones((2, 2))))
    factors = Gathered(FactorSettings("test_", 2))
    with pytest.raises(LinearSolveError, match="singular"):
        factors.factor(matrix, np.ones(2))
    with pytest.raises(LinearSolveError, match="broke down"):
        factors.solve(np.ones(2), transposed=False)


def test_sums_and_maxima_share_a_reduction():
    terms = {k: [k, COMM.rank] for k in range(3000)}  # MPI cuts a long message into parts.
    values = {"size": [-COMM.rank - 1], "none": [], "lost": [np.nan if COMM.rank == 0 else 1]}
    sums, most = parallel.totals_and_largest(COMM, terms, values)
    assert sums == {k: k * COMM.size + sum(range(COMM.size)) for k in terms}
    assert most == {"size": COMM.size, "none": 0, "lost": np.inf}


@pytest.mark.slow
@pytest.mark.serial
def test_a_level_of_two_steps_needs_sixty_reductions_and_its_verdict_ten():
    figures = measured("nested", 2)
    assert figures["counted steps"] == 2
    assert 0 < figures["level"]["reductions"] + figures["clean-up"]["reductions"] <= 60
    assert 0 < figures["verdict"]["reductions"] <= 10


@pytest.mark.slow
@pytest.mark.serial
def test_an_exchange_may_pass_two_gibibytes():
    script = (
        "import pdeopt.parallel, numpy as np; from mpi4py.MPI import COMM_WORLD as comm;"
        "n = 0 if comm.rank else 2**27 + 8; rows = np.zeros((n, 2)); rows[-1:] = 7;"
        "got, _ = pdeopt.parallel.exchange(comm, rows, np.array([0, n]));"
        "assert (len(got), got.sum()) == ((2**27 + 8, 14) if comm.rank else (0, 0))"
    )
    run = finish(launch("-c", script, ranks=2))
    assert run.returncode == 0, run.stderr
