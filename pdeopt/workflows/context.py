"""What surrounds every computation on a problem."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.options import petsc_options
from pdeopt.model.problem import Problem
from pdeopt.workflows.options import Options


def communicator_of(problem: Problem) -> MPI.Comm:
    """The ranks that share a problem, if it is one."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"Expected a pdeopt.Problem, not a {type(problem).__name__}.")
    return problem.domain.mesh.comm


@contextmanager
def solving(comm: MPI.Comm, options: Options) -> Iterator[None]:
    """Apply the PETSc options, and free PETSc's objects afterwards. Collective."""
    database = petsc_options(
        options.petsc_options_prefix, options.petsc_options or {}, override=True
    )
    # Values that are not finite are looked for where they matter, and reported as errors.
    with database, np.errstate(all="ignore"):
        yield
    release_unused(comm)
