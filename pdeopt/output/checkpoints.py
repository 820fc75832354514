"""The checkpoint files in a folder. All is collective."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdeopt.errors import ProblemError, warn
from pdeopt.failures import on_root
from pdeopt.output import storage
from pdeopt.output.archive import DamagedError, read_archive, write_archive
from pdeopt.output.result import Result, details_of, figures_of

_KEPT = 2


class Checkpoints:
    """The last few checkpoints of one level, as checkpoint-LABEL-NUMBER.npz."""

    def __init__(self, comm: MPI.Comm, directory: Path, label: str) -> None:
        self._comm, self._directory, self._stem = comm, directory, f"checkpoint-{label}-"

    def write(self, result: Result, identity: Mapping[str, Any]) -> None:
        """Add a checkpoint, with what identifies its problem, and then drop the oldest."""
        found = self._found()
        record, arrays = storage.pack(figures_of(result), details_of(result), result.problem)
        path = self._directory / f"{self._stem}{max(found, default=0) + 1:04d}.npz"
        write_archive(self._comm, path, {"levels": [record], "identity": identity}, arrays)
        for old in list(found.values())[_KEPT - 1 :]:
            on_root(self._comm, partial(old.unlink, missing_ok=True))

    def latest(self) -> tuple[Path, storage.Stored, Mapping[str, Any]] | None:
        """The newest checkpoint that is whole, and its identity. Damaged ones are set aside."""
        for path in self._found().values():
            try:
                header, arrays = read_archive(self._comm, path)
            except DamagedError as error:
                warn(f"{error} Going on from the checkpoint before it, if there is one.")
                on_root(self._comm, partial(path.replace, path.with_name(f"damaged-{path.name}")))
            else:
                return (
                    path,
                    storage.Stored(self._comm, header["levels"][0], arrays),
                    header["identity"],
                )
        return None

    def _found(self) -> dict[int, Path]:
        """The paths of the level's checkpoints by their numbers, the newest first."""
        paths = (
            self._directory / name for name in self._comm.bcast(on_root(self._comm, self._names))
        )
        numbers = {path.stem.removeprefix(self._stem): path for path in paths}
        found = sorted((int(number), path) for number, path in numbers.items() if number.isdigit())
        return dict(reversed(found))

    def _names(self) -> list[str]:
        try:  # A glob would take a folder that it cannot read for an empty one.
            names = os.listdir(self._directory)
        except OSError as error:
            raise ProblemError(f"Cannot read {self._directory}: {error.strerror}.") from error
        return [name for name in names if name.startswith(self._stem) and name.endswith(".npz")]
