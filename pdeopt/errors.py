"""The errors that pdeopt raises, always on every rank at once."""

import warnings
from pathlib import Path
from typing import Any


class Error(Exception):
    """Base class of all pdeopt errors."""


class ProblemError(Error):
    """The problem or an option is stated wrongly."""


class MeshError(Error):
    """A mesh cannot be read or built."""


class ConvergenceError(Error):
    """The solver stopped without a solution.

    Attributes:
        result: The `Result` at the last iterate, with `converged` false.
    """

    _is_infeasible = False

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(Error):  # noqa: N818
    """A signal or the time limit ended the solve, after its checkpoint was written.

    Attributes:
        result: The `Result` at the last iterate. It is None if the signal made your own code fail
            before a level was solved.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the user's own line."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parent),), stacklevel=2)
