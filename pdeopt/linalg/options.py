"""Temporary entries in PETSc's global options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def petsc_options(prefix: str, options: Mapping[str, Any], *, override: bool) -> Iterator[None]:
    """Set the options for a while. Those that are set already stay, unless `override`."""
    database = PETSc.Options(prefix)
    wanted = {name.lstrip("-"): value for name, value in options.items()}
    before = {name: database.getString(name) for name in wanted if database.hasName(name)}
    for name, value in wanted.items():
        if override or name not in before:
            database[name] = value
    try:
        yield
    finally:
        for name in wanted:
            del database[name]
        for name, value in before.items():
            database[name] = value
