"""Signals that ask a solve to stop. They are only noted here, and acted on between steps."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# A launcher may pass one Ctrl-C on twice.
_ECHO_SECONDS = 1.0
_received: dict[int, float] = {}


@contextmanager
def noting_signals() -> Iterator[None]:
    """Note the signals for a while, in place of their handlers. A second Ctrl-C kills."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is _note:
        yield
        return
    previous = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def received_signal(comm: MPI.Comm) -> str | None:
    """The name of a signal that any rank has noted. Collective."""
    number = comm.allreduce(max(_received, default=0), op=MPI.MAX)
    return signal.Signals(number).name if number else None


def _note(number: int, _: object) -> None:
    first = _received.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > _ECHO_SECONDS:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
