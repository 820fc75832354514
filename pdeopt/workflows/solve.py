"""`solve` and `solve_nested`."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

from pdeopt.discretization.transfer import Transfers
from pdeopt.domain.domain import Domain
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.linalg.solver import release_unused
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import Run


def solve(problem: Problem, **options: Any) -> Result:
    """Solve the problem."""
    return _solve(problem, Options.parse(options), Transfers(), level=0)


def solve_nested(
    build: Callable[[Domain], Problem], domain: Domain, refinements: int, **options: Any
) -> Result:
    """Solve on the domain and on its refinements."""
    settings, transfers = Options.parse(options), Transfers()
    levels: list[Result] = []
    for level in range(refinements + 1):
        if level:
            domain = domain.refine()
            settings = replace(settings, start=levels[-1], continuation=None)
        result = _solve(build(domain), settings, transfers, level)
        result.levels = tuple(levels)
        levels.append(result)
    return levels[-1]


def _solve(problem: Problem, options: Options, transfers: Transfers, level: int) -> Result:
    with options.in_petsc_database():
        result = Run(problem, options, transfers, level).solve()
    release_unused(problem.domain.mesh.comm)
    return result
