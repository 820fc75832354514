"""The keyword options, checked."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from pdeopt.errors import ProblemError
from pdeopt.failures import on_each
from pdeopt.output.result import Result
from pdeopt.output.step import Step
from pdeopt.solvers.options import MethodOptions

_CHOICES = {
    "method": ("active-set", "least-squares"),
    "linear_solver": ("auto", "direct", "multigrid"),
    "globalization": ("auto", "none", "ascent"),
    "start": ("zero", "bounds", "unconstrained", "current"),
}
# Ranks that differ in one of these would take different steps, and wait for each other.
_SHARED = (
    *(name for name in _CHOICES if name != "start"),
    *("tolerance", "max_iterations", "complementarity_weight", "continuation", "penalties"),
)


@dataclass(frozen=True, kw_only=True)
class Options(MethodOptions):
    """The values of the options that `keywords` describes, and their defaults."""

    linear_solver: str = "auto"
    tolerance: float | Literal["mesh"] | None = None
    max_iterations: int = 300
    start: str | Result | None = None
    callback: Callable[[Step], object] | None = None
    checkpoint: str | PathLike[str] | None = None
    checkpoint_interval: float = 120.0
    time_limit: float | None = None
    petsc_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None
    form_compiler_options: Mapping[str, Any] | None = None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        """Make the options from keyword arguments. A misspelt keyword raises with a hint."""
        known = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"There are {', '.join(known)}."
                raise ProblemError(f"There is no option {name!r}. {hint}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    @classmethod
    def agreed(cls, comm: MPI.Comm, keywords: Mapping[str, Any]) -> "Options":
        """Like `parse`, for ranks that must all take the same steps. Collective."""
        options = on_each(comm, lambda: cls.parse(keywords))
        own = {name: np.asarray(getattr(options, name)).tolist() for name in _SHARED}
        first, *others = comm.allgather(own)
        for name in _SHARED:
            if any(other[name] != first[name] for other in others):
                raise ProblemError(f"The option {name} differs between the ranks.")
        return options

    def tolerance_or(self, default: float) -> float:
        """The tolerance of a single solve."""
        if self.tolerance == "mesh":
            raise ProblemError(
                "tolerance='mesh' compares each level with the one before. Use solve_nested, or "
                "give a number."
            )
        return self.tolerance or default

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            is_warm = name == "start" and isinstance(value, Result | None)
            self._require(
                name,
                is_warm or (isinstance(value, str) and value in choices),
                f"one of {', '.join(map(repr, choices))}",
            )
        is_named = isinstance(self.tolerance, str | None) and self.tolerance in ("mesh", None)
        is_fraction = isinstance(self.tolerance, Real) and 0 < float(self.tolerance) < 1
        self._require("tolerance", is_named or is_fraction, "between 0 and 1, or 'mesh'")
        weight = self.complementarity_weight
        self._require("complementarity_weight", weight is None or _positive(weight), "positive")
        self._require("checkpoint", isinstance(self.checkpoint, str | PathLike | None), "a folder")
        for name in ("checkpoint_interval", "time_limit"):
            seconds = getattr(self, name) or 0
            self._require(name, isinstance(seconds, Real) and float(seconds) >= 0, "in seconds")
        steps = self.max_iterations
        self._require("max_iterations", isinstance(steps, Integral) and steps >= 0, "a count")
        self._require("callback", self.callback is None or callable(self.callback), "a function")
        for name in ("continuation", "penalties"):
            values = getattr(self, name)
            valid = values is None or (np.ndim(values) == 1 and all(map(_positive, values)))
            self._require(name, valid, "a list of positive numbers")
        self._require("penalties", self.penalties is None or len(self.penalties) > 0, "not empty")
        for name in ("petsc_options", "jit_options", "form_compiler_options"):
            self._require(name, isinstance(getattr(self, name) or {}, Mapping), "a dictionary")

    def _require(self, name: str, holds: bool, expectation: str) -> None:
        if not holds:
            raise ProblemError(f"{name} must be {expectation}, not {getattr(self, name)!r}.")


def _positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < np.inf
