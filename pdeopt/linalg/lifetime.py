"""The end of PETSc's parallel objects.

Python drops an object on each rank at its own time, so PETSc only marks it, and frees it at the
next clean-up of its communicator. A mesh's communicator may never see another, and would keep
the object and itself for ever. So each set of ranks has one lasting communicator for objects.
"""

from mpi4py import MPI
from petsc4py import PETSc

# Each with an object on it. Otherwise PETSc would free its own duplicate of the communicator with
# the last object, which may be on some ranks only.
_lasting: list[tuple[MPI.Comm, PETSc.Vec]] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The communicator of the same ranks that PETSc's objects are made on. Collective."""
    for known, _ in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    own = comm.Dup()
    _lasting.append((own, PETSc.Vec().create(own)))
    return own


def release_unused(comm: MPI.Comm) -> None:
    """Free the objects of these ranks that Python has dropped. Collective."""
    PETSc.garbage_cleanup(lasting(comm))
