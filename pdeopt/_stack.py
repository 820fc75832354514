"""Loads MPI, PETSc and DOLFINx in the one order that works with every build of them."""

import os
import shutil
import sys
import sysconfig

import threadpoolctl

from pdeopt._requirements import REMEDY, unmet_requirement
from pdeopt.signals import loading_libraries


def _start_threads(ranks: int) -> None:
    """Start the threads of a BLAS with OpenMP, which would wait for its first large product."""
    import numpy as np
    import scipy.linalg  # It may bring a BLAS of its own.

    # Each rank's BLAS would otherwise start a thread for every core of the node.
    if ranks > 1 and "OMP_NUM_THREADS" not in os.environ:
        # Built with OpenMP, as conda's is, OpenBLAS ignores its own variable.
        wanted = os.environ.get("OPENBLAS_NUM_THREADS", "")
        threadpoolctl.threadpool_limits(max(int(wanted), 1) if wanted.isdecimal() else 1)
    square = np.zeros((512, 512), order="F")
    scipy.linalg.blas.dgemm(1.0, square, square)


def _find_compiler() -> None:
    """Find the C compiler of a conda environment that is not activated, and so off the path."""
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").partition(" ")[0]
    own = os.path.join(sys.base_prefix, "bin")
    if not shutil.which(compiler) and shutil.which(compiler, path=own):
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), own])


try:
    with loading_libraries():
        from mpi4py import MPI

        _fault = unmet_requirement()
        _start_threads(MPI.COMM_WORLD.size)
except ImportError as error:
    raise ImportError(
        f"pdeopt needs DOLFINx 0.11 with petsc4py. {REMEDY} The cause: {error}"
    ) from error
if _fault:
    raise ImportError(f"{_fault} {REMEDY}")

from pdeopt.failures import end_job_on_uncaught_errors  # noqa: E402

end_job_on_uncaught_errors()
_find_compiler()
