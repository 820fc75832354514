"""The keyword options of the public functions, as type checkers and `help()` see them.

Each class lists the options that make sense for some of the functions. None is always the default.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypedDict, get_args

from pdeopt.output.result import Result
from pdeopt.output.step import Step
from pdeopt.workflows.options import Options


class LinearSolverKeywords(TypedDict, total=False):
    """Options of everything that solves a linear system.

    Attributes:
        linear_solver: "direct", "multigrid", or "auto", which chooses by size and turns to the
            direct solver where multigrid is slow.
        petsc_options: For the Krylov method, the multigrid cycle and MUMPS.
        petsc_options_prefix: Under which PETSc's database is read.
    """

    linear_solver: Literal["auto", "direct", "multigrid"] | None
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str | None


class DiscreteKeywords(LinearSolverKeywords, total=False):
    """Options of everything that also compiles forms.

    Attributes:
        jit_options, form_compiler_options: As in DOLFINx.
    """

    jit_options: Mapping[str, Any] | None
    form_compiler_options: Mapping[str, Any] | None


class IterationKeywords(LinearSolverKeywords, total=False):
    """Options of everything that iterates.

    Attributes:
        method: "active-set", or "least-squares" for the method of Kanzow and Petra.
        tolerance: The relative accuracy of objective and constraints. On a mesh, the default is
            1e-8, or 1e-6 with bounds on the state or its gradient. On a sequence of meshes, "mesh"
            stops each level once its error is a tenth of the objective's change from the last.
        max_iterations: The most Newton steps on one mesh.
        callback: Called on every rank with each `Step`, while the Functions hold the iterate.
        globalization: "auto", "none" (the plain method), or "ascent" (the modified algorithm of
            Bergounioux, Ito and Kunisch).
        complementarity_weight: The c of the active set {u + λ/c > upper}. By default the
            control's cost α, and α/k² for bounds on k u + y.
    """

    method: Literal["active-set", "least-squares"] | None
    tolerance: float | Literal["mesh"] | None
    max_iterations: int | None
    callback: Callable[[Step], object] | None
    globalization: Literal["auto", "none", "ascent"] | None
    complementarity_weight: float | None


class SolveKeywords(IterationKeywords, DiscreteKeywords, total=False):
    """Options of the solves on a mesh.

    Attributes:
        start: "zero" (the control nearest to zero), "bounds" (the control at its bound),
            "unconstrained", "current" (the values in the Functions), or a `Result` on this
            domain or a coarser level of it, which may be a loaded one. The default is "zero" for a
            linear-quadratic problem, else "current".
        continuation: Multiples of the control's cost to solve for first, in order.
        penalties: A sequence of γ for the penalized constraints, in place of the automatic path.
            The result then solves the last penalized problem.
        lifting: Whether the lifting step of Hintermüller and Kunisch follows each Newton step.
        checkpoint: A folder for checkpoints. If it has some of this problem, the solve goes on
            from them. SIGTERM, SIGUSR1 and Ctrl-C then stop it with one more.
        checkpoint_interval: The seconds between checkpoints within a level.
        time_limit: The seconds after which the solve stops at the end of its current step.
    """

    start: Literal["zero", "bounds", "unconstrained", "current"] | Result | None
    continuation: Sequence[float] | None
    penalties: Sequence[float] | None
    lifting: bool | None
    checkpoint: str | PathLike[str] | None
    checkpoint_interval: float | None
    time_limit: float | None


def documenting_options[Function: Callable[..., object]](function: Function) -> Function:
    """Spell out `**options: Unpack[...]` in the function's signature and docstring."""
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    (keywords,) = get_args(options.annotation)
    for name, kind in keywords.__annotations__.items():
        default = getattr(Options, name)
        only_by_name = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, only_by_name, default=default, annotation=kind))
    function.__dict__["__signature__"] = signature.replace(parameters=parameters)
    if function.__doc__:  # Python -OO drops docstrings.
        described = "\n".join(_descriptions(keywords))
        function.__doc__ = f"{inspect.cleandoc(function.__doc__)}\n\nKeyword Args:\n{described}"
    return function


def _descriptions(keywords: Any) -> list[str]:
    bases = [base for base in keywords.__orig_bases__ if base is not TypedDict]
    inherited = [text for base in bases for text in _descriptions(base)]
    own = inspect.cleandoc(keywords.__doc__).partition("Attributes:\n")[2]
    return list(dict.fromkeys([*inherited, own]))
