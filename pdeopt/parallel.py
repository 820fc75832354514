"""Reductions over distributed arrays. Everything here is collective."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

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
    return float(_reduce(comm, _largest_here(values), MPI.MAX))


def totals(comm: MPI.Comm, *parts: npt.ArrayLike) -> list[float]:
    """The `total` of each part, in one reduction."""
    return _reduce(comm, [np.asarray(part).sum() for part in parts], MPI.SUM).tolist()


def totals_and_largest[K, L](
    comm: MPI.Comm, terms: Mapping[K, npt.ArrayLike], values: Mapping[L, npt.ArrayLike]
) -> tuple[dict[K, float], dict[L, float]]:
    """The `total` of each term and the `largest` of each of the values, in one reduction."""
    pairs = np.zeros((max(len(terms), len(values)), 2))
    pairs[: len(terms), 0] = [np.asarray(part).sum() for part in terms.values()]
    pairs[: len(values), 1] = [_largest_here(part) for part in values.values()]
    # As complex numbers, the pairs stay whole if MPI cuts the message.
    comm.Allreduce(MPI.IN_PLACE, pairs.view(complex), _sum_and_maximum())
    sums, most = pairs.T.tolist()
    return dict(zip(terms, sums, strict=False)), dict(zip(values, most, strict=False))


@cache
def _sum_and_maximum() -> MPI.Op:
    def combine(given: Any, kept: Any, _: MPI.Datatype) -> None:
        first, second = (np.frombuffer(buffer).reshape(-1, 2) for buffer in (given, kept))
        with np.errstate(all="ignore"):
            second[:, 0] += first[:, 0]
        second[:, 1] = np.maximum(first[:, 1], second[:, 1])

    return MPI.Op.Create(combine, commute=True)


def _largest_here(values: npt.ArrayLike) -> float:
    array = np.asarray(values, dtype=float)
    local = np.maximum(array.max(initial=0.0), -array.min(initial=0.0))
    # MPI's maximum may drop a NaN on some ranks only, which would part their ways.
    return np.inf if np.isnan(local) else float(abs(local))


def maxima(comm: MPI.Comm, *numbers: float) -> list[float]:
    """The largest value on all ranks of each of these numbers, in one reduction."""
    return _reduce(comm, numbers, MPI.MAX).tolist()


def differ_between_ranks(comm: MPI.Comm, *arrays: Array) -> bool:
    """Whether some rank has other arrays than rank 0."""
    return bool(count(comm, not all(map(np.array_equal, comm.bcast(arrays), arrays))))


def gathered(comm: MPI.Comm, size: int) -> Indices:
    """Each rank's size."""
    sizes = np.empty(comm.size, np.int64)
    comm.Allgather(np.array(size, np.int64), sizes)
    return sizes


def offset(comm: MPI.Comm, size: int) -> int:
    """The sum of the sizes on the ranks before this one."""
    return int(gathered(comm, size)[: comm.rank].sum())


def mean(comm: MPI.Comm, values: Array) -> float:
    """The average over all ranks, or zero if there are no values."""
    summed, size = totals(comm, values, values.size)
    return summed / max(size, 1.0)


def rough_quantile(comm: MPI.Comm, values: Array, fraction: float) -> float:
    """The least power of two above this fraction of the positive values on all ranks."""
    lowest, highest = np.frexp(np.finfo(float).smallest_subnormal)[1], np.finfo(float).maxexp
    exponents = np.frexp(values[values > 0])[1]
    below = np.bincount(exponents - lowest, minlength=highest - lowest + 1).cumsum()
    comm.Allreduce(MPI.IN_PLACE, below)
    return float(np.ldexp(1.0, lowest + np.searchsorted(below, fraction * below[-1])))


def _reduce(comm: MPI.Comm, value: npt.ArrayLike, operation: MPI.Op) -> Array:
    buffer = np.array(value, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer


def exchange[T: np.generic](
    comm: MPI.Comm, rows: npt.NDArray[T], counts: Indices, incoming: Indices | None = None
) -> tuple[npt.NDArray[T], Indices]:
    """Send each rank its count of rows, in order. Returns those received, and their counts.

    MPI counts in 32 bits. So it is told rows, since bytes would end at 2 GiB.
    """
    if incoming is None:
        incoming = np.empty(comm.size, np.int64)
        comm.Alltoall(np.ascontiguousarray(counts, np.int64), incoming)
    received = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    comm.Alltoallv([np.ascontiguousarray(rows), counts, row], [received, incoming, row])
    row.Free()
    return received, incoming


def fetch[T: np.generic](comm: MPI.Comm, own: npt.NDArray[T], rows: Indices) -> npt.NDArray[T]:
    """The given rows of the array that the ranks' own parts make up, one after the other."""
    if comm.size == 1:
        return own[rows]
    starts = np.append(0, np.cumsum(gathered(comm, len(own))))
    wanted, places = np.unique(rows.astype(np.int64), return_inverse=True)
    counts = np.diff(np.searchsorted(wanted, starts))
    requests, asked = exchange(comm, wanted, counts)
    return exchange(comm, own[requests - starts[comm.rank]], asked, counts)[0][places]


def sorted_by[T: np.generic](
    comm: MPI.Comm, keys: Array | Indices, rows: npt.NDArray[T]
) -> npt.NDArray[T]:
    """This rank's share of all ranks' rows, in the order of their keys, which are not negative."""
    order = np.argsort(keys)
    if comm.size == 1:
        return rows[order]
    keys, borders = keys[order], np.linspace(0, largest(comm, keys) + 1, comm.size + 1)
    counts = np.diff(np.searchsorted(keys, borders))
    keys, incoming = exchange(comm, keys, counts)
    return exchange(comm, rows[order], counts, incoming)[0][np.argsort(keys)]
