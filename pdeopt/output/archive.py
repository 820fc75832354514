"""Distributed arrays in one file, which any number of ranks can read. All is collective.

The file is a ZIP archive, as `numpy.load` reads it, so every byte is under a checksum.
"""

import io
import json
import time
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together, on_each
from pdeopt.output.whole_files import replacing

FORMAT = 2
_PIECE_ROWS = 2**18
# Seconds before each new attempt to read. A shared file system has passing faults.
_PAUSES = (0.5, 2.0)


class DamagedError(ProblemError):
    """The file is not whole."""


class _UnreadableError(ProblemError):
    """The system has failed to read the file, which may well be whole."""


class _Source(io.BufferedReader):
    """A file whose read errors get past zipfile, which would report them as damage."""

    def read(self, size: int | None = -1) -> bytes:
        try:
            return super().read(size)
        except OSError as error:
            raise _UnreadableError(error.strerror) from error


def write_archive(
    comm: MPI.Comm, path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write the file whole or not at all. Each array is the ranks' rows, one after the other."""
    own = {
        name: list(map(_narrowed, np.split(array, range(_PIECE_ROWS, len(array), _PIECE_ROWS))))
        for name, array in arrays.items()
    }
    counts = comm.gather({name: len(pieces) for name, pieces in own.items()})

    def collected() -> Iterator[tuple[str, np.ndarray]]:
        for name in arrays:
            senders = [rank for rank, sent in enumerate(counts or ()) for _ in range(sent[name])]
            for number, rank in enumerate(senders):
                yield f"{name}/{number}.npy", comm.recv(source=rank) if rank else own[name][number]

    def write() -> None:
        layout = {
            name: [sum(sent[name] for sent in counts or ()), array.dtype.str, array.shape[1:]]
            for name, array in arrays.items()
        }
        pieces = collected()
        try:
            _write(path, {"format_version": FORMAT, **header, "arrays": layout}, pieces)
        finally:
            for _ in pieces:  # The other ranks are still sending.
                pass

    with failing_together(comm):
        if comm.rank == 0:
            write()
        else:
            for piece in chain.from_iterable(own.values()):
                comm.ssend(piece, dest=0)  # Rank 0 holds one piece at a time.


def read_archive(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and this rank's share of each array's rows."""
    return on_each(comm, partial(_read_patiently, comm, path))


def _read_patiently(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    for pause in (0.0, *_PAUSES):
        time.sleep(pause)
        try:
            return _read(comm, path)
        except _UnreadableError as error:
            cause = error
    raise ProblemError(f"Cannot read {path}: {cause}. It is left as it is, so try again.")


def _read(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        source = _Source(io.FileIO(path))
    except OSError as error:
        raise _UnreadableError(error.strerror) from error
    try:
        with source, zipfile.ZipFile(source) as archive:
            header = json.loads(archive.read("header.json"))
            if header["format_version"] > FORMAT:
                raise ProblemError(
                    f"{path} has format {header['format_version']}, and this pdeopt knows up to "
                    f"{FORMAT}. Upgrade pdeopt."
                )
            layout = header.pop("arrays")
            return header, {name: _share(comm, archive, name, *layout[name]) for name in layout}
    except (MemoryError, ProblemError):
        raise
    except Exception as error:  # A damaged directory makes zipfile raise almost anything.
        raise DamagedError(f"{path} is damaged or cut off ({error}).") from error


def _write(path: Path, header: Mapping[str, Any], pieces: Iterable[tuple[str, np.ndarray]]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, piece in pieces:
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, piece, allow_pickle=False)


def _narrowed(piece: np.ndarray) -> np.ndarray:
    """The same numbers in fewer bytes if they fit, as those of an active set do."""
    for dtype in (np.int8, np.int32):
        with np.errstate(invalid="ignore"):
            narrow = piece.astype(dtype)
        if narrow.itemsize < piece.itemsize and np.array_equal(narrow, piece):
            return narrow
    return piece


def _share(
    comm: MPI.Comm, archive: zipfile.ZipFile, name: str, pieces: int, dtype: str, shape: list[int]
) -> np.ndarray:
    parts = [np.empty((0, *shape), dtype)]
    for number in np.array_split(np.arange(pieces), comm.size)[comm.rank]:
        with archive.open(f"{name}/{number}.npy") as member:
            parts.append(np.lib.format.read_array(member, allow_pickle=False))
            member.read()  # The checksum is compared at the end.
    return np.concatenate(parts)
