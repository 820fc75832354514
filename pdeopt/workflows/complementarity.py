"""`solve_complementarity`: the solvers without a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

import numpy as np
from petsc4py import PETSc

from pdeopt.convex.sets import Interval
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.choice import choose
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.linalg.structure import Field, Structure
from pdeopt.output.step import Step
from pdeopt.parallel import count, largest
from pdeopt.solvers.algebraic import BLOCK, AlgebraicModel
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.strategy import solve_model
from pdeopt.workflows.adapters import Adapter
from pdeopt.workflows.context import solving
from pdeopt.workflows.history import History
from pdeopt.workflows.keywords import IterationKeywords, documenting_options
from pdeopt.workflows.options import Options

_TOLERANCE = 1e-12


@dataclass(frozen=True, kw_only=True)
class ComplementarityResult:
    """The answer `x`, of the start's kind, and the other figures as in a `Result`."""

    x: Any
    converged: bool
    residual: float
    iterations: int
    linear_iterations: int
    history: Sequence[Step] = field(repr=False)


@documenting_options
def solve_complementarity(
    function: Callable[[Any], Any],
    jacobian: Any,
    start: Any,
    *,
    lower: Any = 0.0,
    upper: Any = np.inf,
    **options: Unpack[IterationKeywords],
) -> ComplementarityResult:
    """Find x with F ≥ 0 where x = lower, F ≤ 0 where x = upper, and F = 0 in between.

    With a PETSc Vec as the start this is collective on its communicator, and the functions get
    Vecs. Otherwise it runs on the calling rank alone, and they get NumPy arrays.
    `tolerance` bounds each row's residual relative to the sum of its terms' magnitudes, and is
    1e-12 by default.

    Args:
        function: Returns F(x). NaN at a trial point shortens the step.
        jacobian: Returns F'(x), or is that matrix if it is constant: an array, a SciPy sparse
            matrix or LinearOperator, or a PETSc Mat. A matrix-free one needs its transpose for
            the least-squares method.
        start: The first iterate, which is moved within the bounds.
        lower, upper: Numbers or vectors, which may be infinite.

    Raises:
        ProblemError: For wrong shapes, crossed bounds, or NaN at the start.
        ConvergenceError: If no solution is found. Its `result` is the last iterate.
    """
    adapter = Adapter(start)
    settings, comm = Options.agreed(adapter.comm, options), adapter.comm
    if settings.checkpoint is not None or settings.time_limit is not None:
        raise ProblemError("checkpoint and time_limit are for problems on a mesh.")
    if not callable(function):
        raise ProblemError(f"function must be callable, not a {type(function).__name__}.")
    bounds = _bounds(adapter, lower, upper)
    x = BlockVector({BLOCK: bounds.project(adapter.start)})
    if count(comm, ~np.isfinite(x[BLOCK])):
        raise ProblemError("start is NaN or infinite somewhere.")

    with solving(comm, settings):
        model = AlgebraicModel(
            comm, adapter.function(function), adapter.jacobian(jacobian), bounds, x
        )
        matrix = model.jacobian(x)[BLOCK, BLOCK]
        for role, values in (
            ("function", model.residual(x)[BLOCK]),
            ("jacobian", matrix.row_norms),
        ):
            if count(comm, ~np.isfinite(values)):
                raise ProblemError(f"{role} gives NaN or infinity at the start.")
        structure = Structure(
            dimension=None,
            states=[Field(name=BLOCK, block=BLOCK, size=matrix.shape[0])],
            equation={(BLOCK, BLOCK): 0},
            has_entries=not isinstance(matrix, MatrixFree),
        )
        prefix = settings.petsc_options_prefix
        linear = choose(
            structure, settings.linear_solver, prefix, PETSc.Options(prefix).getAll()
        ).newton
        history = History(model, linear, model.constraints[0].violation)
        tolerance = settings.tolerance_or(_TOLERANCE)
        begin = partial(solve_model, model, Iterate(x), linear, tolerance, settings)
        history.solve(Iterate(x), begin, tolerance, settings)

    PETSc.garbage_cleanup(comm)  # The copies of the user's objects live on this communicator.

    last = history.report.iterate.x[BLOCK]
    result = ComplementarityResult(
        x=adapter.outward(last if history.failure else bounds.project(last)),
        converged=history.converged,
        residual=float(history.report.error),
        iterations=len(history.steps),
        linear_iterations=history.linear_iterations,
        history=tuple(history.steps),
    )
    if history.failure:
        raise ConvergenceError(history.explanation(), result)
    return result


def _bounds(adapter: Adapter, lower: Any, upper: Any) -> Interval:
    lower = adapter.vector(-np.inf if lower is None else lower, "lower", may_be_scalar=True)
    upper = adapter.vector(np.inf if upper is None else upper, "upper", may_be_scalar=True)
    if count(adapter.comm, ~((lower < np.inf) & (upper > -np.inf))):
        raise ProblemError("A bound is NaN, or infinite on the wrong side.")
    if crossed := count(adapter.comm, lower > upper):
        amount = largest(adapter.comm, np.maximum(lower - upper, 0.0))
        raise ProblemError(
            f"The bounds are crossed: lower exceeds upper in {crossed} entries, "
            f"by up to {amount:.3g}."
        )
    return Interval(lower, upper)
