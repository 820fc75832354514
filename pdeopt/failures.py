"""A failure on one rank reaches all ranks, or else ends the job. It never leaves them waiting."""

import os
import sys
import sysconfig
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import NoReturn

from mpi4py import MPI

from pdeopt.errors import Error, Interrupted

# Seconds after which the other ranks count as stuck in a collective call.
_PATIENCE = 5.0
_INTERRUPTED, _BAD_INPUT, _UNCAUGHT = 3, 2, 1


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on one. Collective.

    If the others wait inside the body for the rank that failed, the job is aborted.
    """
    if comm.size == 1:
        yield
        return
    private = comm.Dup()  # Its messages cannot be mistaken for those of the body.
    try:
        yield
    except BaseException as error:
        _await_others(private, error)
        private.allgather((type(error) if isinstance(error, Error) else Error, explain(error)))
        raise
    else:
        private.Ibarrier().Wait()
        for kind, text in filter(None, private.allgather(None)):
            raise kind(text)
    finally:
        private.Free()


def on_each[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that does not communicate. The first rank's failure is raised everywhere.

    Unlike `failing_together`, this waits for a slow rank as long as it takes. Collective.
    """
    try:
        value = task()
    except BaseException as error:
        own = (type(error) if isinstance(error, Error) else Error, explain(error))
        kind, text = next(filter(None, comm.allgather(own)))
        if kind is own[0]:
            raise
        raise kind(text) from error
    for kind, text in filter(None, comm.allgather(None)):
        raise kind(text)
    return value


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, where its value is returned; its failure is raised everywhere."""
    return on_each(comm, task if comm.rank == 0 else lambda: None)


def explain(error: BaseException) -> str:
    """The error in words. One that is not ours comes with the user's lines that led to it."""
    if isinstance(error, Error):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    users = [frame for frame in frames if _is_from_options(frame.filename)]
    cause = "".join(traceback.format_exception_only(error)).rstrip()
    if users or isinstance(error, SyntaxError):
        lines = "".join(traceback.format_list(users))
        return f"Your code failed. Correct it here:\n{lines}{cause}"
    return "".join(traceback.format_exception(error)).rstrip()


def end_job_on_uncaught_errors() -> None:
    """End all ranks when one rank's script fails. Python would leave the others waiting."""
    previous, world = sys.excepthook, MPI.COMM_WORLD

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        sys.stdout.flush()
        # Where several ranks fail, the first ends the job before the others repeat its message.
        time.sleep(world.rank and 1.0 + min(world.rank, 8) / 2)
        previous(kind, error, trace)
        _abort(_UNCAUGHT)

    if world.size > 1:
        sys.excepthook = hook


def _await_others(comm: MPI.Comm, error: BaseException) -> None:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE + min(comm.rank, 8) / 2
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"pdeopt, on rank {MPI.COMM_WORLD.rank}: {explain(error)}", file=sys.stderr)
            _abort(_INTERRUPTED if isinstance(error, Interrupted) else _BAD_INPUT)
        time.sleep(1e-3)


def _abort(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.3)  # The launcher drops output that it has not yet passed on.
    MPI.COMM_WORLD.Abort(status)
    os._exit(status)


def _is_from_options(filename: str) -> bool:
    path = Path(filename)
    libraries = (Path(__file__).parent, Path(sysconfig.get_path("stdlib")))
    is_installed = {"site-packages", "dist-packages"} & set(path.parts)
    return path.is_file() and not (is_installed or any(map(path.is_relative_to, libraries)))
