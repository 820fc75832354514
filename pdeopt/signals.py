"""Signals that ask a solve to stop. They are only noted here, and acted on between steps.

A handler is not enough. METIS puts its own in place of SIGTERM's, which jumps out of whatever is
running, even `malloc`. And a signal to the process group also reaches the C compiler. So a solve
blocks the scheduler's signals and polls for them, and its threads and the compiler inherit the
block. The user's own code runs without it, or the processes that it starts could not be ended.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from pdeopt.errors import Error, Interrupted

_FROM_SCHEDULER = (signal.SIGTERM, signal.SIGUSR1)
_STOP = (*_FROM_SCHEDULER, signal.SIGINT)
# A launcher may pass one Ctrl-C on twice.
_ECHO_SECONDS = 1.0
_THREADS = Path("/proc/self/task")
_received: dict[int, float] = {}
# The handlers that `noting_signals` has put aside.
_usual: dict[int, Any] = {}
# The threads that block the signals for good, for systems that cannot be asked about that.
_blocking_threads = 0
_forking = threading.local()


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Make the threads that start while libraries load block the stop signals for good.

    So does the main thread of the command line, whose solve then finds an early signal waiting.
    """
    global _blocking_threads
    if _is_command_line():
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP)
    with _masked(signal.SIG_BLOCK, _STOP):
        before = psutil.Process().num_threads()
        yield
        _blocking_threads += psutil.Process().num_threads() - before
        # PETSc has put its crash report in place of what Python believes to be there.
        for number in (signal.SIGTERM, signal.SIGPIPE):
            if _is_main_thread() and (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


@contextmanager
def usual_signals() -> Iterator[None]:
    """Let the signals have their usual effect, in a command that has nothing to keep."""
    with _masked(signal.SIG_UNBLOCK, _STOP):
        yield


@contextmanager
def running_users_code() -> Iterator[None]:
    """Keep noting the stop signals, but let processes that the user starts receive them too."""
    if not _is_noting():
        yield
        return
    try:
        with _masked(signal.SIG_UNBLOCK, _FROM_SCHEDULER):
            yield
    except Exception as error:
        # A signal to the whole job ends those processes too, and that is no fault of the user's.
        if isinstance(error, Error) or not (number := noted_signal()):
            raise
        raise Interrupted(f"The solve was stopped by {signal.Signals(number).name}.") from error


@contextmanager
def deferring_sigterm() -> Iterator[None]:
    """Block SIGTERM during a call that may reach METIS. The signal takes effect afterwards."""
    with _masked(signal.SIG_BLOCK, [signal.SIGTERM]):
        yield


def is_sigterm_deferred() -> bool:
    """Whether all threads block SIGTERM. Threads older than pdeopt's import never do."""
    if signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, []):
        return False
    if not _THREADS.is_dir():
        return psutil.Process().num_threads() <= 1 + _blocking_threads
    for thread in _THREADS.glob("*"):
        with suppress(OSError, IndexError):  # It has ended.
            blocked = int((thread / "status").read_text().split("SigBlk:")[1].split()[0], 16)
            if not blocked >> (signal.SIGTERM - 1) & 1:
                return False
    return True


@contextmanager
def noting_signals() -> Iterator[None]:
    """Note the signals for a while, in place of their handlers. A second Ctrl-C kills.

    One that has not led to `Interrupted` goes to its own handler afterwards.
    """
    if not _is_main_thread() or _is_noting():
        yield
        return
    with _masked(signal.SIG_BLOCK, _STOP):
        # The handlers serve Ctrl-C, and threads that do not block.
        _usual.update({number: signal.signal(number, _note) for number in _STOP})
        try:
            with _masked(signal.SIG_UNBLOCK, [signal.SIGINT]):
                yield
        except Interrupted:
            noted_signal()
            _received.clear()
            raise
        finally:
            _restore_handlers()
            while _received:
                signal.raise_signal(_received.popitem()[0])


def noted_signal() -> int:
    """The number of a signal that this process has noted, or zero."""
    if _is_noting():
        # This runs the handlers of those that wait, and of those that another thread has taken.
        with _masked(signal.SIG_UNBLOCK, signal.sigpending().intersection(_FROM_SCHEDULER)):
            pass
    return max(_received, default=0)


@contextmanager
def _masked(how: int, numbers: Collection[int]) -> Iterator[None]:
    before = signal.pthread_sigmask(how, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _note(number: int, _: object) -> None:
    first = _received.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > _ECHO_SECONDS:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _is_noting() -> bool:
    return _is_main_thread() and signal.getsignal(signal.SIGTERM) is _note


def _restore_handlers() -> None:
    while _usual:
        number, handler = _usual.popitem()
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _before_fork() -> None:
    """A signal must wait until the child has its usual handlers, or it would be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP)


def _in_parent() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    """A forked process has no solve to stop, so the signals get their usual effect."""
    mask = _forking.mask - set(_usual)
    _received.clear()
    _restore_handlers()
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_command_line() -> bool:
    """Whether the program is `pdeopt` or `python -m pdeopt`."""
    return any(Path(program).name == "pdeopt" for program in sys.orig_argv[-len(sys.argv) :][:1])


os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
