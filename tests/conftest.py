import os
import tempfile
from pathlib import Path

import pytest
from dolfinx import jit
from mpi4py import MPI

from pdeopt.linalg.multigrid import coarsening

# The tests compile many forms and run few cells through them.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
# Another test process may be compiling the same form.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_runtest_logreport(report):
    """The other ranks may be waiting for the one that failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            2, f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def deep_multigrid(monkeypatch):
    """Coarsen so far that even a small problem gets a real cycle."""
    monkeypatch.setattr(coarsening, "COARSEST_SIZE", 40)


@pytest.fixture
def shared_path():
    """An empty folder that all ranks see."""
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as own:
        yield Path(comm.bcast(own))
        comm.barrier()
