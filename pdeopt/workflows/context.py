"""What surrounds every computation on a problem."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt.errors import ProblemError
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.options import petsc_options
from pdeopt.model.problem import Problem
from pdeopt.workflows.options import Options


def communicator_of(problem: Problem) -> MPI.Comm:
    """The communicator of the problem's mesh. Anything but a `Problem` raises an error."""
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
        try:
            yield
        except PETSc.Error as error:
            if chosen := PETSc.Options(options.petsc_options_prefix).getAll():
                raise ProblemError(_refusal(error, chosen)) from error
            raise
    release_unused(comm)


def _refusal(error: PETSc.Error, chosen: Mapping[str, object]) -> str:
    listed = " ".join(f"-{name} {value or ''}".strip() for name, value in chosen.items())
    cause = str(error).splitlines()[-1].partition("] ")[2].strip(" .") or f"error {error.ierr}"
    advice = "Correct them, or leave them out."
    if "pc_type" in chosen:
        advice += (
            " pc_type replaces the cycle for state and adjoint together, whose matrix has blocks. "
            "Algebraic multigrid needs no option: it takes over where the meshes end."
        )
    return f"PETSc has failed with the options {listed}: {cause}. {advice}"
