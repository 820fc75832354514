"""The end of PETSc's parallel objects.

Python drops an object on each rank at its own time, so PETSc only marks it, and frees it at the
next clean-up of its communicator. A mesh's communicator may never see another, and would keep
the object and itself for ever. So each set of ranks has one lasting communicator for objects.
"""

from mpi4py import MPI
from petsc4py import PETSc

_lasting: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The communicator of the same ranks that PETSc's objects are made on. Collective."""
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def release_unused(comm: MPI.Comm) -> None:
    """Free the objects of these ranks that Python has dropped. Collective."""
    PETSc.garbage_cleanup(lasting(comm))
