"""Memory, PETSc's objects and MPI's communicators over many solves in one process.

[mpirun -n 2] python -m benchmarks.leaks [SOLVES]
"""

import contextlib
import gc
import sys
from itertools import cycle, islice

import psutil
from mpi4py import MPI
from petsc4py import PETSc

import pdeopt
from benchmarks.timing import say
from problems import budget, distributed_control, obstacle, semilinear_control

KINDS = [
    (distributed_control.build, {"linear_solver": "multigrid"}),
    (budget.build, {"linear_solver": "multigrid"}),
    (semilinear_control.build, {}),
    (obstacle.build, {"method": "least-squares"}),
    (distributed_control.build, {"linear_solver": "multigrid", "max_iterations": 1}),
]


def solves(count, cells=4):
    """Solve one kind after the other, on a new mesh each time. The last kind fails."""
    for build, options in islice(cycle(KINDS), count):
        with contextlib.suppress(pdeopt.ConvergenceError):
            pdeopt.solve_nested(build, pdeopt.unit_square(cells), 1, **options)
        yield


def census():
    """The PETSc objects that Python holds, and how many more communicators MPICH has left."""
    gc.collect()
    spare = []
    with contextlib.suppress(MPI.Exception):
        while len(spare) < 2100:
            spare.append(MPI.COMM_SELF.Dup())
    for comm in spare:
        comm.Free()
    objects = sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())
    return objects, len(spare)


def main(count=300):
    for number, _ in enumerate(solves(count, cells=24), 1):
        if number % 50 == 0:
            megabytes, (objects, spare) = psutil.Process().memory_info().rss / 1e6, census()
            say(f"{number} solves: {megabytes:.0f} MB, {objects} objects, {spare} communicators")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
