"""Getting past an entry of the form compiler's cache that a killed job left half written.

FFCx waits for such an entry and then gives up. Another job may really be compiling it, so it is
left alone, and the form is compiled in a subfolder instead.
"""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dolfinx import jit
from mpi4py import MPI

_ATTEMPTS = 5
# An entry this old is surely dead, and removing it spares later runs the wait.
_DEAD_SECONDS = 600
_TIMED_OUT = re.compile(r"JIT compilation timed out.*remove (.*\.c)\)")


def past_stale_cache[T](comm: MPI.Comm, task: Callable[[Mapping[str, Any]], T]) -> T:
    """Run a task that compiles, and that fails on all ranks or on none. Collective.

    The task gets the JIT options to prefer. DOLFINx's defaults follow them.
    """
    options: dict[str, Any] = {}
    for _ in range(_ATTEMPTS - 1):
        try:
            with _as_defaults(options):
                return task(options)
        except Exception as error:
            entry = comm.bcast(_stale_entry(error) if comm.rank == 0 else None)
            if entry is None:
                raise
            options = {"cache_dir": entry.parent / "again"}
    return task(options)


def _stale_entry(error: Exception) -> Path | None:
    found = _TIMED_OUT.search(str(error))
    if found is None:
        return None
    entry = Path(found[1])
    with suppress(OSError):
        is_old = time.time() - entry.stat().st_mtime > _DEAD_SECONDS
        if is_old and not entry.with_suffix(".c.cached").exists():
            entry.unlink()
    return entry


@contextmanager
def _as_defaults(options: Mapping[str, Any]) -> Iterator[None]:
    defaults = jit.DOLFINX_DEFAULT_JIT_OPTIONS
    before = {name: defaults[name] for name in options}
    defaults.update({name: (value, before[name][1]) for name, value in options.items()})
    try:
        yield
    finally:
        defaults.update(before)
