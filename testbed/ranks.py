"""Values that are spread over ranks, and tasks for one rank."""

import numpy as np
from mpi4py import MPI


def owned(function):
    space = function.function_space
    return function.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs].copy()


def total(values):
    return MPI.COMM_WORLD.allreduce(float(np.sum(values)))


def on_one_rank(task):
    """What `task(comm)` gives on a communicator of rank 0 alone."""
    world = MPI.COMM_WORLD
    return world.bcast(task(MPI.COMM_SELF) if world.rank == 0 else None)
