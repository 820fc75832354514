"""What the levels of one call share: the transfers, the clock and the checkpoint folder."""

import inspect
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.errors import Interrupted
from pdeopt.output.files import make_directory
from pdeopt.output.result import Result
from pdeopt.workflows.options import Options
from pdeopt.workflows.stopping import noting_signals, received_signal


class Job:
    """One call of the user's. All methods are collective.

    Attributes:
        directory: For the checkpoints, or None.
        has_advanced: Whether a step has been taken. No job stops before, so each gets further.
    """

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.transfers, self.has_advanced = Transfers(), False
        self.directory = None if options.checkpoint is None else Path(options.checkpoint)
        self._comm, self._options = comm, options
        self._began = self._kept = time.monotonic()
        if self.directory is not None:
            make_directory(comm, self.directory)

    def reason_to_stop(self) -> str | None:
        """A signal, the time limit, or nothing."""
        name, limit = received_signal(self._comm), self._options.time_limit
        is_late = limit is not None and self._has_passed(self._began + limit)
        return name or ("the time limit" if is_late and self.has_advanced else None)

    def interruption(self, reason: str, result: Result) -> Interrupted:
        """The error that ends the job, once its checkpoint is written."""
        kept = "" if self.directory is None else f" Its checkpoints are in {self.directory}."
        return Interrupted(f"The solve was stopped by {reason}.{kept}", result)

    def is_checkpoint_due(self) -> bool:
        """Whether the interval has passed since the last one."""
        due = self._kept + self._options.checkpoint_interval
        return self.directory is not None and self._has_passed(due)

    def note_checkpoint(self) -> None:
        """Start the interval anew."""
        self._kept = time.monotonic()

    def _has_passed(self, moment: float) -> bool:
        return bool(self._comm.bcast(time.monotonic() >= moment))


@contextmanager
def working(comm: MPI.Comm, options: Options) -> Iterator[Job]:
    """A job. Signals keep their usual effect unless there is a checkpoint to write."""
    with nullcontext() if options.checkpoint is None else noting_signals():
        yield Job(comm, options)


def parameters_of(build: Callable[..., object]) -> Mapping[str, Any]:
    """The values of a function's parameters that have one, as far as they are numbers or text."""
    try:
        values = {name: p.default for name, p in inspect.signature(build).parameters.items()}
    except (TypeError, ValueError):
        values = {}
    values |= build.keywords if isinstance(build, partial) else {}
    values = {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}
    return {name: v for name, v in values.items() if isinstance(v, int | float | str | None)}
