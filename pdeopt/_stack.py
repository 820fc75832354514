"""Loads MPI, PETSc and DOLFINx in the one order that works with every build of them."""

import os

import threadpoolctl

from pdeopt.signals import loading_libraries

try:
    with loading_libraries():
        from mpi4py import MPI  # isort: skip
        from petsc4py import PETSc  # isort: skip
        import dolfinx
        import scipy.linalg  # noqa: F401 (It brings a BLAS of its own, with threads.)
except ImportError as error:
    raise ImportError(
        "pdeopt needs DOLFINx 0.11 with petsc4py. On Linux x86-64, the extra pdeopt[fenicsx] has "
        'it: run pip install ".[fenicsx]" in the source folder. Or use the DOLFINx of conda or '
        f"of your cluster. The cause: {error}"
    ) from error

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise ImportError(f"pdeopt needs DOLFINx 0.11 or later, but found {dolfinx.__version__}.")
if PETSc.ScalarType(0).dtype != "float64":
    raise ImportError("pdeopt needs a PETSc that is built for real numbers in double precision.")
if not PETSc.Sys.hasExternalPackage("mumps"):
    raise ImportError(
        "pdeopt needs a PETSc that is built with MUMPS. Load one that is, as conda's and Debian's "
        "are, or configure yours with --download-mumps --download-scalapack."
    )

from pdeopt.failures import end_job_on_uncaught_errors

end_job_on_uncaught_errors()

# Each rank's BLAS would otherwise start a thread for every core of the node.
if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & os.environ.keys():
    threadpoolctl.threadpool_limits(1)
