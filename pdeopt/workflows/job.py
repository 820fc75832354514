"""What the levels of one call share: the transfers, the clock and the checkpoint folder."""

import inspect
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.errors import ConvergenceError, Interrupted, ProblemError, warn
from pdeopt.launcher import launch_fault
from pdeopt.output.files import make_directory
from pdeopt.output.result import Result
from pdeopt.parallel import maxima
from pdeopt.signals import noted_signal, noting_signals
from pdeopt.workflows.options import Options


class Job:
    """Decides when one call of a solve stops or writes a checkpoint. All methods are collective.

    Attributes:
        directory: For the checkpoints, or None.
        has_advanced: Whether a step has been taken. No job stops before, so each gets further.
        latest: The result of the last level that was solved.
    """

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.transfers, self.has_advanced = Transfers(), False
        self.latest: Result | None = None
        self.directory = None if options.checkpoint is None else Path(options.checkpoint)
        self._comm, self._options = comm, options
        self._began = self._kept = time.monotonic()
        if self.directory is not None:
            make_directory(comm, self.directory)

    def poll(self, *, is_finished: bool = False) -> tuple[str | None, bool]:
        """The reason to stop if there is one, and whether a checkpoint is due."""
        now, limit = time.monotonic(), self._options.time_limit
        may_be_late = limit is not None and self.has_advanced and not is_finished
        number, is_late, is_due = maxima(
            self._comm,
            noted_signal(),
            may_be_late and now - self._began >= (limit or 0),
            self.directory is not None and now - self._kept >= self._options.checkpoint_interval,
        )
        name = signal.Signals(int(number)).name if number else None
        return name or ("the time limit" if is_late else None), bool(is_due)

    def interruption(self, reason: str, result: Result) -> Interrupted:
        """The error that ends the job, once its checkpoint is written."""
        kept = "" if self.directory is None else f" Its checkpoints are in {self.directory}."
        return Interrupted(f"The solve was stopped by {reason}.{kept}", result)

    def note_checkpoint(self) -> None:
        """Start the interval until the next checkpoint anew."""
        self._kept = time.monotonic()


@contextmanager
def working(comm: MPI.Comm, options: Options) -> Iterator[Job]:
    """Yield a `Job`. Signals keep their usual effect unless there is a checkpoint to write."""
    fault = launch_fault()
    if options.checkpoint is None:
        if fault:
            warn(fault)
        yield Job(comm, options)
        return
    if fault:
        raise ProblemError(fault)
    with noting_signals():
        job = Job(comm, options)
        # After a signal in the last step, the script must not go on to its next solve.
        try:
            yield job
        except Interrupted as error:
            error.result = job.latest if error.result is None else error.result
            raise
        except ConvergenceError as error:
            if reason := job.poll(is_finished=True)[0]:
                raise job.interruption(reason, error.result) from error
            raise
        if (reason := job.poll(is_finished=True)[0]) and job.latest is not None:
            raise job.interruption(reason, job.latest)


def parameters_of(build: Callable[..., object]) -> Mapping[str, Any]:
    """The values of a function's parameters that have one, as far as they are numbers or text."""
    try:
        values = {name: p.default for name, p in inspect.signature(build).parameters.items()}
    except (TypeError, ValueError):
        values = {}
    values |= build.keywords if isinstance(build, partial) else {}
    values = {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}
    return {name: v for name, v in values.items() if isinstance(v, int | float | str | None)}
