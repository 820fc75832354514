"""Settings for all tests, those of the benchmarks too."""

import os

import pdeopt  # noqa: F401  # isort: skip (It loads MPI, which must come before DOLFINx.)

from dolfinx import jit
from mpi4py import MPI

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
