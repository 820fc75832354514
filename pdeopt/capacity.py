"""The machine's memory and index range, and work that cannot fit them."""

import ctypes
import resource
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

_GIB = 2**30
# Requests below this are not worth asking the system about.
_NEGLIGIBLE = _GIB / 4


def shortage(comm: MPI.Comm, *, entries: float, rows: float, memory: float) -> str | None:
    """What the ranks lack for a task that they share evenly, and the remedy. Collective.

    Args:
        entries: The length of its longest array, over all ranks.
        rows: The size of its largest matrix.
        memory: A low estimate of its bytes.
    """
    limit = float(np.iinfo(PETSc.IntType).max)
    needs = f"It needs at least {memory / _GIB:,.1f} GiB of memory"
    if rows > limit:
        return (
            f"{needs}, and its {rows:.2g} unknowns exceed PETSc's index range of {limit:.2g}. "
            "Use a coarser mesh, or a PETSc with 64-bit indices."
        )
    if entries / comm.size > np.iinfo(np.int32).max:
        return (
            f"{needs}, and its arrays of {entries / comm.size:.2g} entries a rank exceed the "
            "32-bit index range. Use a coarser mesh, or more ranks."
        )
    if memory > _NEGLIGIBLE and memory > (available := _available(comm)):
        return (
            f"{needs}, and {available / _GIB:,.1f} GiB are available. "
            "Use a coarser mesh, or more machines."
        )
    return None


def return_free_memory() -> None:
    """The C library keeps freed blocks, which the larger arrays of a finer level cannot use."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _available(comm: MPI.Comm) -> float:
    """The bytes that all ranks can take, if each gets as many as the poorest."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    share = min(free, _control_group_limit()) / machine.size
    machine.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space)
    return float(comm.size * comm.allreduce(share, op=MPI.MIN))


def _control_group_limit() -> float:
    """The memory that a container or a batch system allows the job on this machine."""
    root, limits = Path("/sys/fs/cgroup"), [np.inf]
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(own), *Path(own).parents):
                file = root / controllers / group.relative_to("/") / name
                if file.exists() and (text := file.read_text().strip()).isdigit():
                    limits.append(float(text))
    except (OSError, ValueError):
        pass
    return min(limits)
