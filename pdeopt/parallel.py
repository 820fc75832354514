"""Reductions over distributed arrays, and failing together. Everything here is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from pdeopt.errors import Error

type Array = npt.NDArray[np.floating]
type Mask = npt.NDArray[np.bool_]
type Indices = npt.NDArray[np.integer]


def total(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The sum over all ranks."""
    return float(_reduce(comm, np.asarray(values).sum(), MPI.SUM))


def count(comm: MPI.Comm, mask: npt.ArrayLike) -> int:
    """The number of nonzero entries on all ranks."""
    return int(_reduce(comm, np.count_nonzero(mask), MPI.SUM))


def largest(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The largest magnitude on all ranks: zero if there is none, infinity for NaN."""
    local = np.max(np.abs(values), initial=0.0)
    # MPI's maximum may drop a NaN on some ranks only, which would part their ways.
    return float(_reduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def offset(comm: MPI.Comm, size: int) -> int:
    """The sum of the sizes on the ranks before this one."""
    return sum(comm.allgather(size)[: comm.rank])


def mean(comm: MPI.Comm, values: Array) -> float:
    """The average over all ranks, or zero if there are no values."""
    return total(comm, values) / max(total(comm, values.size), 1.0)


def rough_quantile(comm: MPI.Comm, values: Array, fraction: float) -> float:
    """The least power of two above this fraction of the positive values on all ranks."""
    lowest, highest = np.frexp(np.finfo(float).smallest_subnormal)[1], np.finfo(float).maxexp
    exponents = np.frexp(values[values > 0])[1]
    below = np.bincount(exponents - lowest, minlength=highest - lowest + 1).cumsum()
    comm.Allreduce(MPI.IN_PLACE, below)
    return float(np.ldexp(1.0, lowest + np.searchsorted(below, fraction * below[-1])))


def _reduce(comm: MPI.Comm, value: npt.ArrayLike, operation: MPI.Op) -> np.float64:
    buffer = np.array(value, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return np.float64(buffer)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body, which must not communicate, raises on one."""
    try:
        yield
    except Exception as error:
        kind = type(error) if isinstance(error, Error) else Error
        text = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
        comm.allgather((kind, text))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            kind, text = failure
            raise kind(text)


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, where its value is returned; its failure is raised everywhere."""
    with failing_together(comm):
        return task() if comm.rank == 0 else None
