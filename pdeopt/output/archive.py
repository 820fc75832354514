"""Distributed arrays in one file, which any number of ranks can read. All is collective.

The file is a ZIP archive, as `numpy.load` reads it, so every byte is under a checksum.
"""

import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together

FORMAT = 1
_PIECE_ROWS = 2**18


class DamagedError(ProblemError):
    """The file is not whole."""


def write_archive(
    comm: MPI.Comm, path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write the file whole or not at all. Each array is the ranks' rows, one after the other."""
    own = {
        name: np.split(array, range(_PIECE_ROWS, len(array), _PIECE_ROWS))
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
    with failing_together(comm):
        try:
            with zipfile.ZipFile(path) as archive:
                header = json.loads(archive.read("header.json"))
                is_known = header["format_version"] <= FORMAT
                layout = header.pop("arrays") if is_known else {}
                arrays = {name: _share(comm, archive, name, *form) for name, form in layout.items()}
        except MemoryError:
            raise
        except Exception as error:  # A damaged directory makes zipfile raise almost anything.
            raise DamagedError(f"{path} is damaged or cut off ({error}).") from error
    if not is_known:
        raise ProblemError(
            f"{path} has format {header['format_version']}, and this pdeopt knows up to {FORMAT}. "
            "Upgrade pdeopt."
        )
    return header, arrays


def _write(path: Path, header: Mapping[str, Any], pieces: Iterable[tuple[str, np.ndarray]]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                for name, piece in pieces:
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, piece, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise ProblemError(
            f"Cannot write {path}: {error.strerror}. Make room, or choose another folder."
        ) from error


def _share(
    comm: MPI.Comm, archive: zipfile.ZipFile, name: str, pieces: int, dtype: str, shape: list[int]
) -> np.ndarray:
    parts = [np.empty((0, *shape), dtype)]
    for number in np.array_split(np.arange(pieces), comm.size)[comm.rank]:
        with archive.open(f"{name}/{number}.npy") as member:
            parts.append(np.lib.format.read_array(member, allow_pickle=False))
            member.read()  # The checksum is compared at the end.
    return np.concatenate(parts)
