"""What keeps many ranks busy: even shares of cells, and few messages."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt
from benchmarks.messages.__main__ import measured
from pdeopt import parallel
from pdeopt.domain.building import build_mesh
from pdeopt.domain.domain import cell_count, owned_cell_count
from problems import distributed_control
from tests.helpers import COMM, finish, integrate, launch, on_one_rank, with_cell_tags
from tests.oracle import conic_optimum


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


def test_sums_and_maxima_share_a_reduction():
    terms = {k: [k, COMM.rank] for k in range(3000)}  # MPI cuts a long message into parts.
    values = {"size": [-COMM.rank - 1], "none": [], "lost": [np.nan if COMM.rank == 0 else 1]}
    sums, most = parallel.totals_and_largest(COMM, terms, values)
    assert sums == {k: k * COMM.size + sum(range(COMM.size)) for k in terms}
    assert most == {"size": COMM.size, "none": 0, "lost": np.inf}


@pytest.mark.slow
@pytest.mark.serial
def test_a_level_of_two_steps_needs_at_most_sixty_reductions():
    figures = measured("nested", 2)
    assert figures["counted steps"] == 2
    assert 0 < figures["level"]["reductions"] + figures["clean-up"]["reductions"] <= 60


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
