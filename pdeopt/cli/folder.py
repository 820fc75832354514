"""The output folder, in which an earlier run's files are never lost unasked."""

import json
from itertools import count
from pathlib import Path

from mpi4py import MPI

from pdeopt.cli.display import say
from pdeopt.failures import on_root
from pdeopt.output.files import RESULT, SUMMARY, make_directory

SOLUTION, CONVERGENCE = "solution.png", "convergence.png"
_FIELDS = ("state", "control", "adjoint", "multiplier_", "active_set_")
_RESULTS = [
    *(RESULT, "fields.xdmf", "fields.h5", SOLUTION, CONVERGENCE),
    *(f"study.{suffix}" for suffix in ("csv", "json", "tex", "png")),
    *(f"{field}*.{suffix}" for field in _FIELDS for suffix in ("pvd", "pvtu", "vtu")),
    SUMMARY,
]
_CHECKPOINTS = ["checkpoint-*.npz", "damaged-checkpoint-*.npz"]


class Folder:
    """Moves an earlier run's files into previous-1, previous-2 and so on. All is collective.

    Args:
        resume: Whether that run goes on, and keeps its checkpoints.
        overwrite: Whether to delete the files instead.
    """

    def __init__(self, path: Path, *, resume: bool, overwrite: bool) -> None:
        self.path, self._resume, self._overwrite = path, resume, overwrite
        make_directory(MPI.COMM_WORLD, path)

    def begin(self) -> None:
        """Make way for a run's checkpoints."""
        if not self._resume:
            on_root(MPI.COMM_WORLD, lambda: self._clear(_CHECKPOINTS + _RESULTS, self._overwrite))

    def make_way(self, objective: float) -> None:
        """Make way for the results. A resumed run may replace its own."""

        def clear() -> None:
            self._clear(_RESULTS, self._overwrite or self._is_unfinished_or(objective))

        on_root(MPI.COMM_WORLD, clear)

    def _is_unfinished_or(self, objective: float) -> bool:
        try:
            summary = json.loads((self.path / SUMMARY).read_text(encoding="utf-8"))
            return not summary["converged"] or summary["objective"] == objective
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def _clear(self, patterns: list[str], delete: bool) -> None:
        found = [file for pattern in patterns for file in self.path.glob(pattern)]
        if found and not delete:
            names = (self.path / f"previous-{number}" for number in count(1))
            aside = next(name for name in names if not name.exists())
            aside.mkdir()
            for file in found:
                file.replace(aside / file.name)
            say(f"The files of an earlier run are now in {aside}.")
        for file in found:
            file.unlink(missing_ok=True)
