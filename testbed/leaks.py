"""Small solves of each kind, and a count of the objects and communicators that they leave."""

import contextlib
import gc
import re
import tempfile
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import pdeopt
from problems import (
    budget,
    distributed_control,
    initial_state,
    obstacle,
    semilinear_control,
    stokes_control,
    tempering,
    thermoelastic,
)

MULTIGRID = {"linear_solver": "multigrid"}
KINDS = {
    "scalar": (distributed_control.build, MULTIGRID),
    "vector": (thermoelastic.build, {}),
    "mixed": (stokes_control.build, {}),
    "time": (partial(tempering.build, steps=3, max_gradient=1e5), MULTIGRID),
    "time-direct": (partial(initial_state.build, steps=5), {}),
    "budget": (budget.build, MULTIGRID),
    "nonlinear": (semilinear_control.build, {}),
    "least-squares": (obstacle.build, {"method": "least-squares"}),
    "failing": (distributed_control.build, {**MULTIGRID, "max_iterations": 1}),
}


def solve(kind, cells=4):
    """On a new mesh and its refinement."""
    build, options = KINDS[kind]
    with contextlib.suppress(*[pdeopt.ConvergenceError] * ("max_iterations" in options)):
        pdeopt.solve_nested(build, pdeopt.unit_square(cells), 1, **options)


def census():
    """PETSc's objects beyond those at the first census, and the communicators MPICH has left."""
    gc.collect()
    spare = []
    with contextlib.suppress(MPI.Exception):
        while len(spare) < 2100:
            spare.append(MPI.COMM_SELF.Dup())
    for comm in spare:
        comm.Free()
    return _objects(), len(spare)


def _objects():
    """By PETSc's own log, which also knows those that Python has dropped and nobody has freed."""
    if not PETSc.Log.isActive():
        PETSc.Log.begin()
    with tempfile.NamedTemporaryFile("r") as file:
        viewer = PETSc.Viewer().createASCII(file.name, comm=MPI.COMM_WORLD)
        PETSc.Log.view(viewer)
        viewer.destroy()
        table = MPI.COMM_WORLD.bcast(file.read()).split("Creations")[1].split("=====")[0]
    rows = re.findall(r"^[A-Za-z ]+?(\d+) +(\d+)$", table, re.MULTILINE)
    return sum(int(created) - int(destroyed) for created, destroyed in rows)
