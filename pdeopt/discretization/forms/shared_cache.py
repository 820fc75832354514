"""Compiling with a cache that other jobs use too, and that killed jobs have left half written.

A damaged entry is replaced, and one that another job is compiling is waited for. If it does not
come, or the compiler is killed, the form is compiled in a folder that no other job knows.
"""

import logging
import os
import re
import shutil
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dolfinx import jit
from mpi4py import MPI

from pdeopt.discretization.forms.cache_entries import checking_entries

# Seconds for which an unfinished entry is waited for, from when it was begun.
_PATIENCE = 10.0
# An entry this old is surely dead, and removing it lets later runs fill it.
_DEAD_SECONDS = 600
_TIMED_OUT = re.compile(r"JIT compilation timed out.*remove (.*\.c)\)")
# How DOLFINx tells several ranks of a failure.
_FAILED = re.compile("JIT (compilation|cache load)")


def with_shared_cache[T](
    comm: MPI.Comm, task: Callable[[Mapping[str, Any]], T], options: Mapping[str, Any]
) -> T:
    """Run a task that compiles, and that fails on all ranks or on none. Collective.

    The task gets these JIT options, or ones with another folder, which all its compiling uses.
    """
    awaited: set[Path] = set()
    while True:
        try:
            with _keeping_log_handlers(), checking_entries(may_repair=comm.rank == 0):
                return task(options)
        except Exception as error:
            if not comm.allreduce(_is_from_compiler(error), MPI.LOR):
                raise
            if comm.bcast(comm.rank == 0 and _has_come(error, awaited)):
                continue
            cache = jit.get_options(dict(options))["cache_dir"]
            if (folder := comm.bcast(None if comm.rank else _new_folder(cache))) is None:
                raise
            break
    try:
        with _keeping_log_handlers(), _only_cache(folder):
            return task({**options, "cache_dir": folder})
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _is_from_compiler(error: BaseException) -> bool:
    files = (frame.filename for frame in traceback.extract_tb(error.__traceback__))
    return jit.__file__ in files or bool(_FAILED.search(str(error)))


def _has_come(error: Exception, awaited: set[Path]) -> bool:
    """Wait for the entry that the error is about, if any. Says whether it is worth a new look."""
    found = _TIMED_OUT.search(str(error))
    if found is None or (entry := Path(found[1])) in awaited:
        return False
    awaited.add(entry)
    finished = entry.with_suffix(".c.cached")
    with suppress(OSError):
        age = max(time.time() - entry.stat().st_mtime, 0.0)
        if age > _DEAD_SECONDS and not finished.exists():
            entry.unlink()
        deadline = time.monotonic() + _PATIENCE - age
        while time.monotonic() < deadline and entry.exists() and not finished.exists():
            time.sleep(0.05)
    return os.path.exists(finished) or not os.path.exists(entry)


def _new_folder(cache: Path) -> Path | None:
    """A folder within the cache, which all machines see."""
    with suppress(OSError):
        return Path(tempfile.mkdtemp(prefix="private-", dir=cache))
    return None


@contextmanager
def _only_cache(folder: Path) -> Iterator[None]:
    """Changing DOLFINx's default would not do, since its option files take priority."""
    get_options = jit.get_options

    def redirected(*given: Any, **named: Any) -> dict[str, Any]:
        return {**get_options(*given, **named), "cache_dir": folder}

    jit.get_options = redirected
    try:
        yield
    finally:
        jit.get_options = get_options


@contextmanager
def _keeping_log_handlers() -> Iterator[None]:
    """FFCx replaces them while it compiles, and puts them back only on success."""
    handlers = logging.root.handlers.copy()
    try:
        yield
    except Exception:
        logging.root.handlers = handlers
        raise
