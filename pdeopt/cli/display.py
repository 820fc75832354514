"""What the command prints: a live line on a terminal, and plain lines in a log."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TextIO

from mpi4py import MPI

import pdeopt


def say(text: object, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print once, and at once, so that a batch job's log keeps up.

    If the reader has gone, as `head` does, the run goes on in silence.
    """
    stream = stream or sys.stdout
    if MPI.COMM_WORLD.rank == 0:
        try:
            print(text, file=stream, end=end, flush=True)
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def showing_steps() -> Iterator[Callable[[pdeopt.Step], None]]:
    """Yield a callback that prints the steps. A terminal keeps only each level's last step."""
    # Open MPI gives every rank a terminal for stdout, even in a batch job, but none for stderr.
    if MPI.COMM_WORLD.rank > 0 or not (sys.stdout.isatty() and sys.stderr.isatty()):
        yield say
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    with Progress(SpinnerColumn(), TimeElapsedColumn(), text, transient=True) as progress:
        task, last = progress.add_task("setting up", total=None), None

        keep = partial(progress.console.print, markup=False, highlight=False, soft_wrap=True)

        def show(step: pdeopt.Step) -> None:
            nonlocal last
            if last is not None and step.iteration <= last.iteration:
                keep(str(last))
            progress.update(task, description=str(last := step))

        try:
            yield show
        finally:
            if last is not None:
                keep(str(last))
