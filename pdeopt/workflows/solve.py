"""`solve` and `solve_nested`."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

from pdeopt.discretization.transfer import Transfers
from pdeopt.domain.domain import Domain
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.failures import failing_together
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.context import communicator_of, solving
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import run


def solve(problem: Problem, **options: Any) -> Result:
    """Solve the problem, and leave the solution in its Functions. Collective.

    Keyword Args:
        method: "active-set", or "least-squares" for the method of Kanzow and Petra.
        linear_solver: "direct", "multigrid", or "auto", which chooses by size and turns to the
            direct solver if multigrid fails.
        tolerance: The relative accuracy of objective and constraints. The default is 1e-8, or
            1e-6 with bounds on the state or its gradient.
        max_iterations: The most Newton steps on one mesh, 300 by default.
        start: "zero" (the control nearest to zero), "bounds" (the control at its bound),
            "unconstrained", "current" (the values in the Functions), or a `Result` on this
            domain or a coarser level of it. The default is "zero" for a linear-quadratic problem,
            else "current".
        callback: Called on every rank with each `Step`, while the Functions hold the iterate.
        globalization: "auto", "none" (the plain method), or "ascent" (the modified algorithm of
            Bergounioux, Ito and Kunisch).
        complementarity_weight: The c of the active set {u + λ/c > upper}. By default the
            control's cost α, and α/c² for bounds on c u + y.
        continuation: Multiples of the control's cost to solve for first, in order.
        penalties: A sequence of γ for the penalized constraints, in place of the automatic path.
            The result then solves the last penalized problem.
        lifting: Whether the lifting step of Hintermüller and Kunisch follows each Newton step.
        petsc_options: For the Krylov method, the multigrid cycle and MUMPS.
        petsc_options_prefix: Under which PETSc's database is read, "pdeopt_" by default.
        jit_options, form_compiler_options: As in DOLFINx.

    Raises:
        ProblemError: If the problem or an option is stated wrongly.
        ConvergenceError: If no solution is found. Its `result` is the last iterate.
    """
    return _solve(problem, Options.parse(options), Transfers(), level=0)


def solve_nested(
    build: Callable[[Domain], Problem], domain: Domain, refinements: int, **options: Any
) -> Result:
    """Solve on the domain and on its refinements, each level starting from the last. Collective.

    Args:
        build: States the problem on a domain.
        domain: The coarsest level.
        refinements: How often to refine it.
        **options: As for `solve`. `start` and `continuation` concern the coarsest level, and the
            finer ones use only the last of the `penalties`.

    Returns:
        The finest level's result, with the others in its `levels`.
    """
    if not callable(build) or not isinstance(domain, Domain):
        raise ProblemError("solve_nested takes a function that builds the problem, then a Domain.")
    if not isinstance(refinements, Integral) or refinements < 0:
        raise ProblemError(f"refinements must be a count, not {refinements!r}.")
    settings, transfers = Options.parse(options), Transfers()
    levels: list[Result] = []
    for level in range(refinements + 1):
        if level:
            domain = domain.refine()
            penalties = None if settings.penalties is None else settings.penalties[-1:]
            settings = replace(settings, start=levels[-1], continuation=None, penalties=penalties)
        with failing_together(domain.mesh.comm):
            problem = build(domain)
        if not isinstance(problem, Problem) or problem.domain.mesh is not domain.mesh:
            raise ProblemError("build must return a Problem on the domain that it is given.")
        try:
            result = _solve(problem, settings, transfers, level)
        except ConvergenceError as error:
            error.result.levels = tuple(levels)
            raise
        result.levels = tuple(levels)
        levels.append(result)
    return levels[-1]


def _solve(problem: Problem, options: Options, transfers: Transfers, level: int) -> Result:
    with solving(communicator_of(problem), options):
        return run(problem, options, transfers, level)
