"""Problem files: Python files that define `build(domain, **parameters)`."""

import ast
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import pdeopt
from pdeopt.cli.shipped import shipped_problems
from pdeopt.failures import failing_together
from pdeopt.signals import running_users_code

_DEFAULT_CELLS = 32


class ProblemFile:
    """A problem file with values for its parameters. Loading it is collective.

    Args:
        name: A path, or the name of a shipped problem.
        assignments: Texts of the form NAME=VALUE.
        sweep: A text of the form NAME=A,B,C.

    Attributes:
        parameters: The defaults of `build`, overridden by the assignments.
        sweep: That parameter's name and values, or None.
    """

    def __init__(self, name: str, assignments: Iterable[str], sweep: str | None = None) -> None:
        with failing_together(MPI.COMM_WORLD), running_users_code():
            self._module = _load(name)
        if not callable(getattr(self._module, "build", None)):
            raise pdeopt.ProblemError(f"{name} must define a function build(domain, ...).")
        declared = list(inspect.signature(self._module.build).parameters.values())[1:]
        self._is_open = any(p.kind is p.VAR_KEYWORD for p in declared)
        self.parameters = {
            p.name: p.default for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        for assignment in assignments:
            key, text = self._split("--set", assignment)
            self.parameters[key] = _parse(key, text, self.parameters.get(key))
        self.sweep = None
        if sweep is not None:
            key, text = self._split("--sweep", sweep)
            default = self.parameters.pop(key, None)
            self.sweep = (key, [_parse(key, value.strip(), default) for value in text.split(",")])
        for key, value in self.parameters.items():
            if value is inspect.Parameter.empty:
                raise pdeopt.ProblemError(f"The parameter {key} needs a value: --set {key}=VALUE.")

    @property
    def build(self) -> Callable[[pdeopt.Domain], pdeopt.Problem]:
        """Call the file's `build` with the values of its parameters."""
        return partial(self._module.build, **self.parameters)

    @property
    def exact(self) -> Callable[[pdeopt.Domain], Any] | None:
        """The file's `exact(domain, ...)`, with those of the parameters that it takes."""
        exact = getattr(self._module, "exact", None)
        if not callable(exact):
            return None
        declared = inspect.signature(exact).parameters
        is_open = any(p.kind is p.VAR_KEYWORD for p in declared.values())
        return partial(
            exact, **{k: v for k, v in self.parameters.items() if is_open or k in declared}
        )

    def domain(
        self, mesh: Path | None, tags: list[Path] | None, cells: int | None
    ) -> pdeopt.Domain:
        """The mesh file, else the file's `default_domain([cells])`, else the unit square."""
        if mesh is not None:
            return pdeopt.read_mesh(mesh, tags=tags)
        if tags:
            raise pdeopt.ProblemError("--tags belongs to a mesh file: add --mesh FILE.")
        default = getattr(self._module, "default_domain", None)
        if default is None:
            return pdeopt.unit_square(_DEFAULT_CELLS if cells is None else cells)
        if cells is not None and not inspect.signature(default).parameters:
            raise pdeopt.ProblemError(
                "This problem has a mesh of its own. Use --refine, not --cells."
            )
        with running_users_code():
            domain: pdeopt.Domain = default() if cells is None else default(cells)
        return domain

    def _split(self, flag: str, assignment: str) -> tuple[str, str]:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise pdeopt.ProblemError(f"{flag} takes NAME=VALUE, not {assignment!r}.")
        if key not in self.parameters and not self._is_open:
            known = ", ".join(self.parameters) or "none"
            raise pdeopt.ProblemError(f"The problem has no parameter {key!r}. It has {known}.")
        return key, text


def _parse(key: str, text: str, default: Any) -> Any:
    """A literal of the default's kind. Nothing is evaluated."""
    if isinstance(default, str):
        return text
    words = {"true": True, "false": False, "none": None, "inf": float("inf"), "-inf": -float("inf")}
    try:
        value = words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        value = text
    if isinstance(default, Real) and not isinstance(value, Real | None):
        kind = "true or false" if isinstance(default, bool) else "a number"
        raise pdeopt.ProblemError(f"The parameter {key} must be {kind}, not {text!r}.")
    return float(value) if isinstance(default, float) and value is not None else value


def _load(name: str) -> Any:
    shipped = shipped_problems()
    path = Path(name) if Path(name).is_file() else shipped.get(name)
    spec = None if path is None else importlib.util.spec_from_file_location("pdeopt_problem", path)
    if path is None or spec is None or spec.loader is None:
        raise pdeopt.ProblemError(
            f"{name} is neither a Python file nor a shipped problem. "
            f"These are {', '.join(shipped)}."
        )
    # As for a script, the modules beside it can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
