"""Solving on one mesh after another, each from the last one's solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral

from pdeopt.discretization.forms.shared_cache import with_shared_cache
from pdeopt.domain.domain import Domain
from pdeopt.errors import ConvergenceError, Interrupted, ProblemError, warn
from pdeopt.failures import failing_together
from pdeopt.model.problem import Problem, unknowns_of
from pdeopt.output.result import Result
from pdeopt.signals import running_users_code
from pdeopt.workflows.checkpointing import LevelInfo
from pdeopt.workflows.job import Job, parameters_of
from pdeopt.workflows.mesh_tolerance import run_to_mesh_accuracy
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import Solved, run
from pdeopt.workflows.size import check_size

type Build = Callable[[Domain], Problem]


def check_arguments(caller: str, build: Build, domain: Domain, refinements: int) -> None:
    """Raise unless the arguments are a function, a `Domain` and a count of refinements."""
    if not callable(build) or not isinstance(domain, Domain):
        raise ProblemError(f"{caller} takes a function that builds the problem, then a Domain.")
    if not isinstance(refinements, Integral) or refinements < 0:
        raise ProblemError(f"refinements must be a count, not {refinements!r}.")


class Levels:
    """The results on a sequence of meshes, each of which refines the last. All is collective.

    Args:
        first: Describes the first level.
        refinements: The uniform ones that will follow.
    """

    def __init__(
        self, job: Job, build: Build, options: Options, first: LevelInfo, refinements: int = 0
    ) -> None:
        self._job, self._build, self._options, self._refinements = job, build, options, refinements
        self._first = replace(first, parameters=parameters_of(build))
        self._results: list[Result] = []

    def solve(self, domain: Domain, neighbour: Result | None = None) -> Result:
        """The result on the next mesh, with those before it in its `levels`.

        A `neighbour` is the start if its problem has the same kinds of unknowns.
        """
        try:
            return self.solve_and_keep(domain, neighbour).result
        except ConvergenceError as error:
            if not error._is_infeasible or len(self._results) >= self._refinements:
                raise
            # A finer mesh has more freedom, and another discretization error.
            warn(f"Level {len(self._results)} has no feasible point, so the next starts afresh.")
            self._results.append(result := error.result)
            return result

    def solve_and_keep(self, domain: Domain, neighbour: Result | None = None) -> Solved:
        """As `solve`, with the matrices that the result was found with."""
        options, level = self._options, len(self._results)
        previous = self._results[-1] if level else neighbour
        if previous is not None and (reason := self._job.poll()[0]):
            raise self._job.interruption(reason, previous)
        if level and previous is not None and previous.converged:
            options = replace(options.for_a_solved_start(), start=previous)
        problem = with_shared_cache(domain.mesh.comm, partial(self._built, domain), {})
        check_size(problem, max(self._refinements - level, 0))
        is_solved = neighbour is not None and neighbour.converged
        if neighbour and is_solved and _elements(neighbour.problem) == _elements(problem):
            options = replace(options, start=neighbour)
        is_mesh_given = self._first.is_mesh_given or not level
        info = replace(self._first, level=level, is_mesh_given=is_mesh_given)
        try:
            solved = (
                run_to_mesh_accuracy(problem, options, self._job, info, self._results)
                if options.tolerance == "mesh"
                else run(problem, options, self._job, info)
            )
        except (ConvergenceError, Interrupted) as error:
            error.result.levels = tuple(self._results)
            raise
        solved.result.levels = tuple(self._results)
        self._results.append(solved.result)
        return solved

    def _built(self, domain: Domain, _: object) -> Problem:
        with failing_together(domain.mesh.comm), running_users_code():
            problem = self._build(domain)
            if not isinstance(problem, Problem) or problem.domain.mesh is not domain.mesh:
                raise ProblemError("build must return a Problem on the domain that it is given.")
        return problem


def _elements(problem: Problem | None) -> list[object]:
    assert problem is not None
    return [function.ufl_element() for function in unknowns_of(problem)]
