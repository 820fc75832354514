"""`solve` and `solve_nested`."""

from typing import Unpack

from pdeopt.domain.domain import Domain
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.checkpointing import LevelInfo
from pdeopt.workflows.context import communicator_of
from pdeopt.workflows.job import working
from pdeopt.workflows.keywords import SolveKeywords, documenting_options
from pdeopt.workflows.levels import Build, Levels, check_arguments
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import run
from pdeopt.workflows.size import check_size


@documenting_options
def solve(problem: Problem, **options: Unpack[SolveKeywords]) -> Result:
    """Solve the problem, and leave the solution in its Functions. Collective.

    Raises:
        ProblemError: If the problem or an option is stated wrongly.
        ConvergenceError: If no solution is found. Its `result` is the last iterate.
        Interrupted: On a signal or at the time limit. Its `result` is the last iterate too.
    """
    comm = communicator_of(problem)
    settings = Options.agreed(comm, options)
    check_size(problem, 0)
    with working(comm, settings) as job:
        return run(problem, settings, job, LevelInfo()).result


@documenting_options
def solve_nested(
    build: Build, domain: Domain, refinements: int, **options: Unpack[SolveKeywords]
) -> Result:
    """Solve on the domain and on its refinements, each level starting from the last. Collective.

    `start` and `continuation` concern the coarsest level, and the finer ones use only the last of
    the `penalties`.

    Args:
        build: States the problem on a domain.
        domain: The coarsest level.
        refinements: How often to refine it.

    Returns:
        The finest level's result, with the others in its `levels`.
    """
    check_arguments("solve_nested", build, domain, refinements)
    settings = Options.agreed(domain.mesh.comm, options)
    with working(domain.mesh.comm, settings) as job:
        levels = Levels(job, build, settings, LevelInfo(), refinements)
        result = levels.solve(domain)
        for _ in range(refinements):
            result = levels.solve(domain := domain.refine())
    return result
