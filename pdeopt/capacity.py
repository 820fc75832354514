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
_NEGLIGIBLE = _GIB / 4
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    if memory > (available := available_memory(comm, memory)):
        return (
            f"{needs}, and {available / _GIB:,.1f} GiB are available. "
            "Use a coarser mesh, or more machines."
        )
    return None


def return_free_memory() -> None:
    """Hand the C library's freed blocks back, since a finer level's arrays cannot use them."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def available_memory(comm: MPI.Comm, wanted: float) -> float:
    """The bytes that all ranks can take, if each gets as many as the poorest. Collective.

    It is infinite if so few are wanted that the system need not be asked.
    """
    return _available(comm) if wanted > _NEGLIGIBLE else np.inf


def _available(comm: MPI.Comm) -> float:
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    # Swap does not count: a solve that needs it crawls, and batch systems seldom allow it.
    share = min(psutil.virtual_memory().available, _control_group_room()) / machine.size
    machine.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, max(address_space - psutil.Process().memory_info().vms, 0))
    return float(comm.size * comm.allreduce(share, op=MPI.MIN))


def _control_group_room() -> float:
    """What is left of the memory that a container or a batch system allows on this machine."""
    rooms = [np.inf]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            for group in (Path(own), *Path(own).parents):
                folder = _GROUPS / controllers / group.relative_to("/")
                rooms.append(_room_in(folder, is_unified=not controllers))
    return min(rooms)


def _room_in(group: Path, *, is_unified: bool) -> float:
    """The room left in a control group, with the cached files that the system drops on demand."""
    limit, usage = ("max", "current") if is_unified else ("limit_in_bytes", "usage_in_bytes")
    cached = [f"{'' if is_unified else 'total_'}{age}_file" for age in ("active", "inactive")]
    allowed, used = np.inf, 0.0
    with suppress(OSError, ValueError):  # A group without a limit has no such file, or "max" in it.
        allowed = float((group / f"memory.{limit}").read_text())
        parts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        droppable = sum(float(parts.get(name, 0)) for name in cached)
        used = float((group / f"memory.{usage}").read_text()) - droppable
    return max(allowed - used, 0.0)
