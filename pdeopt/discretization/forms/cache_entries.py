"""Repairing the entries of the compiler's cache that have been damaged since they were finished.

An entry is a C file, which claims it, a library, and a stamp that calls the library finished.
FFCx trusts the stamp, although a full disk may have cut the library short or a purge removed it.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

# For ELF files of 32 and of 64 bits: the place, the entry size and the length of the last table.
_ELF_TABLES = {1: "32xI10xHH", 2: "40xQ10xHH"}
_ELF_HEADER_BYTES = 64


@contextmanager
def checking_entries(*, may_repair: bool) -> Iterator[None]:
    """Have each entry checked as FFCx looks it up, since only FFCx knows a form's entry.

    Args:
        may_repair: Whether this rank compiles. To the others, a sound entry may still be on its
            way through the network.
    """
    look_up: Any = jit.get_cached_module

    def checked(name: str, objects: Any, folder: Any, *others: Any, **named: Any) -> Any:
        source = Path(folder) / f"{name}.c"
        try:
            _check(source)
            return look_up(name, objects, folder, *others, **named)
        except ImportError:
            if not may_repair:
                raise
        _discard(source)
        _check(source)
        return look_up(name, objects, folder, *others, **named)

    jit.get_cached_module = checked  # type: ignore[assignment]
    try:
        yield
    finally:
        jit.get_cached_module = look_up


def _check(source: Path) -> None:
    """Raise an ImportError for the damage that FFCx and the loader would not report as one."""
    if not source.with_suffix(".c.cached").exists():
        return
    if not source.exists():  # FFCx would compile anew, and then fail because the stamp exists.
        raise ImportError(f"{source} is missing from the compiler's cache.")
    for library in map(source.with_suffix, EXTENSION_SUFFIXES):
        if _is_truncated(library):
            raise ImportError(f"{library} in the compiler's cache is cut short.")


def _is_truncated(library: Path) -> bool:
    """Linux maps such a library unchecked, and kills the process that reads past its end."""
    with suppress(OSError), library.open("rb") as file:
        header = file.read(_ELF_HEADER_BYTES)
        if len(header) == _ELF_HEADER_BYTES and header[:4] == b"\x7fELF":
            layout = _ELF_TABLES.get(header[4], _ELF_TABLES[2])
            start, size, length = struct.unpack_from(f"={layout}", header)
            return bool(library.stat().st_size < start + size * length)
    return False


def _discard(source: Path) -> None:
    """Of several jobs, only the one that removes the stamp goes on. The claim is given up last."""
    with suppress(OSError):
        source.with_suffix(".c.cached").unlink()
        for file in (*map(source.with_suffix, EXTENSION_SUFFIXES), source):
            file.unlink(missing_ok=True)
