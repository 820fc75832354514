"""Builds of DOLFINx and PETSc other than the one at hand, and their limits."""

import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as meshes
from petsc4py import PETSc

import pdeopt
from pdeopt.domain import building, partitioning
from pdeopt.linalg import sparse
from testbed.processes import finish, launch
from tests.helpers import COMM, integrate, poisson
from tools import site_venv

pytestmark = pytest.mark.wheel


def without_the_shortcut(monkeypatch):
    monkeypatch.setattr(building, "cpp", SimpleNamespace())


def with_a_ghost_mode(monkeypatch):
    """The interface that DOLFINx has after 0.11, made of the one at hand."""
    create, default = meshes.create_mesh, graph.partitioner()

    def create_mesh(comm, cells, e, x, partitioner=None, ghost_mode=meshes.GhostMode.none):
        def unwrapped(*arguments):
            return partitioner(*arguments)._cpp_object if partitioner else default(*arguments)

        return create(comm, cells, e, x, meshes.create_cell_partitioner(unwrapped, ghost_mode, 2))

    for module in (building, partitioning):
        monkeypatch.setattr(module, "TAKES_GRAPH_PARTITIONER", True)
    monkeypatch.setattr(
        building, "meshes", SimpleNamespace(create_mesh=create_mesh, GhostMode=meshes.GhostMode)
    )


@pytest.mark.parametrize("change", [without_the_shortcut, with_a_ghost_mode])
def test_meshes_are_built_through_the_public_interface(change, monkeypatch):
    change(monkeypatch)
    domain = pdeopt.l_shape(1).refine()
    # In 12 squares of side ½ lie 16 inner sides and 12 diagonals.
    assert integrate(ufl.as_ufl(1.0) * domain.dS) == pytest.approx(8 + 6 * np.sqrt(2))


def test_a_petsc_without_mumps_is_refused_at_the_start(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(hasExternalPackage=lambda _: False))
    with pytest.raises(ImportError, match="built with MUMPS"):
        runpy.run_path(str(Path(pdeopt.__file__).with_name("_stack.py")))


@pytest.mark.serial
def test_without_dolfinx_the_message_points_to_conda_forge_first(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(ImportError, match=r"conda-forge.*environment\.yml.*fenicsx"):
        runpy.run_path(str(Path(pdeopt.__file__).with_name("_stack.py")))


@pytest.mark.serial
def test_ranks_heed_the_thread_limit_that_openblas_itself_may_ignore(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    script = (
        "import pdeopt, threadpoolctl; pools = threadpoolctl.threadpool_info();"
        "assert {x['num_threads'] for x in pools if x['user_api'] == 'blas'} == {1}"
    )
    unbound = {"PRTE_MCA_hwloc_default_binding_policy": "none", "OPENBLAS_NUM_THREADS": "1"}
    run = finish(launch("-c", script, ranks=2, **unbound))
    assert run.returncode == 0, run.stderr


@pytest.mark.serial
@pytest.mark.skipif(not Path(sys.base_prefix, "conda-meta").exists(), reason="It needs conda's.")
def test_forms_compile_in_an_environment_that_is_not_activated(tmp_path):
    script = (
        "import pdeopt; from dolfinx import fem;"
        "print(fem.assemble_scalar(fem.form(2 * pdeopt.unit_interval(1).dx)))"
    )
    run = finish(launch("-c", script, PATH=str(tmp_path), XDG_CACHE_HOME=str(tmp_path)))
    assert run.stdout == "2.0\n", run.stderr


def test_an_option_that_petsc_refuses_is_named():
    options = {"linear_solver": "multigrid", "petsc_options": {"pc_type": "gamg"}}
    with pytest.raises(pdeopt.ProblemError, match=r"-pc_type gamg.*needs no option"):
        pdeopt.solve(poisson(pdeopt.unit_square(12)), **options)


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="It needs 32-bit indices.")
def test_indices_beyond_petscs_are_refused_on_every_rank():
    columns = 2**31 + 1 if COMM.rank == 0 else 1
    block = scipy.sparse.csr_array(([1.0], ([0], [columns - 1])), shape=(1, columns))
    with pytest.raises(pdeopt.ProblemError, match="64-bit indices"):
        sparse.Sparse.local(COMM, block)


@pytest.mark.serial
def test_a_new_environment_sees_a_dolfinx_that_is_itself_in_one(tmp_path):
    site_venv.create(tmp_path, with_pip=False)
    script = "import importlib.util; print(importlib.util.find_spec('dolfinx').origin)"
    found = subprocess.check_output([tmp_path / "bin" / "python", "-I", "-c", script], text=True)
    assert found.strip() == sys.modules["dolfinx"].__file__


def test_a_control_within_a_native_condition_is_found():
    def bcs(y, u, *_):
        return [fem.dirichletbc(u, np.zeros(0, np.int32))]

    with pytest.raises(pdeopt.ProblemError, match="hides the control"):
        poisson(pdeopt.unit_square(2), bcs=bcs)
