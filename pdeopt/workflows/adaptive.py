"""`solve_adaptive`: solve, estimate, mark, refine."""

from functools import wraps
from itertools import count
from numbers import Real
from typing import Unpack

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from pdeopt.discretization.analysis.estimation import indicators
from pdeopt.discretization.spaces.numbering import global_size
from pdeopt.domain.bisection import bisect, check_bisectable
from pdeopt.domain.domain import Domain, refined
from pdeopt.errors import ProblemError, warn
from pdeopt.model.problem import Problem, states_of
from pdeopt.output.result import Result, details_of
from pdeopt.parallel import Array, Indices, largest, total
from pdeopt.workflows.checkpointing import LevelInfo
from pdeopt.workflows.job import working
from pdeopt.workflows.keywords import SolveKeywords, documenting_options
from pdeopt.workflows.levels import Build, Levels, check_arguments
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import Solved

_DEFAULT_DOFS = 20_000
# Cells that were bisected more often may be too small for their coordinates' digits.
_REFINEMENTS_A_DIMENSION = 30
_ROUNDING = 1e-9


@documenting_options
def solve_adaptive(
    build: Build,
    domain: Domain,
    refinements: int | None = None,
    *,
    target_error: float | None = None,
    max_dofs: int | None = None,
    fraction: float = 0.5,
    **options: Unpack[SolveKeywords],
) -> Result:
    """Solve on meshes that are refined where the error is, each from the last. Collective.

    It stops at the first limit that is reached, and without any at 20,000 dofs.

    Args:
        build: States the problem on a domain.
        domain: The first mesh, of simplices.
        refinements: The most refinements.
        target_error: The `estimate` that is enough.
        max_dofs: No mesh is used on which the state would have more dofs.
        fraction: Of the squared estimate, which the refined cells hold (Dörfler, 1996).

    Returns:
        The last result, with the others in its `levels`. Each has an `estimate`.
    """
    check_arguments("solve_adaptive", build, domain, refinements or 0)
    for name, value in (("target_error", target_error), ("max_dofs", max_dofs)):
        if value is not None and not (isinstance(value, Real) and float(value) > 0):
            raise ProblemError(f"{name} must be a positive number, not {value!r}.")
    if not (isinstance(fraction, Real) and 0 < fraction <= 1):
        raise ProblemError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    check_bisectable(domain.mesh)
    if refinements is target_error is max_dofs is None:
        max_dofs = _DEFAULT_DOFS
    if refinements is None:
        refinements = _REFINEMENTS_A_DIMENSION * domain.mesh.topology.dim
    settings, comm = Options.agreed(domain.mesh.comm, options), domain.mesh.comm
    with working(comm, settings) as job:
        first = LevelInfo(series="adaptive", is_mesh_given=False)
        levels = Levels(job, _steady(build), settings, first)
        for level in count():
            solved = levels.solve_and_keep(domain)
            result, squares = solved.result, _indicators(solved)
            result.estimate = float(np.sqrt(total(comm, squares)))
            if result.estimate <= (target_error or _ROUNDING):
                return result
            if level == refinements:
                break
            states = states_of(solved.discrete.problem)
            domain = refined(domain, bisect(domain.mesh, _marked(comm, squares, fraction)))
            spaces = (fem.functionspace(domain.mesh, y.ufl_element()) for y in states)
            if max_dofs and sum(map(global_size, spaces)) > max_dofs:
                break
    if target_error:
        warn(f"The refinement ended with the estimate {result.estimate:.2g}, above target_error.")
    return result


def _indicators(solved: Solved) -> Array:
    details, sampled = details_of(solved.result), solved.discrete.constraints.sampled
    multipliers = [
        details.multipliers.get(rows.rows.name, fields.multiplier.function)
        for rows, fields in zip(sampled, details.constraints, strict=True)
    ]
    return indicators(solved.discrete, solved.model, multipliers)


def _marked(comm: MPI.Comm, squares: Array, fraction: float) -> Indices:
    """The cells with the largest indicators, whose sum is this fraction of all.

    They are sorted into narrow classes, so that equal cells are treated alike on any ranks.
    """
    shares = np.maximum(squares / largest(comm, squares), 2.0**-60)
    classes = np.rint(-16 * np.log2(shares)).astype(int)
    sums = np.bincount(classes, shares, minlength=16 * 60 + 1).astype(float).cumsum()
    comm.Allreduce(MPI.IN_PLACE, sums)
    return np.flatnonzero(classes <= np.searchsorted(sums, fraction * sums[-1]))


def _steady(build: Build) -> Build:
    """Wrap `build` so that it refuses a problem in time, which has no error estimate."""

    @wraps(build)
    def checked(domain: Domain) -> Problem:
        problem = build(domain)
        if getattr(problem, "time", None) is not None:
            raise ProblemError("Adaptive refinement is for steady problems. Refine uniformly.")
        return problem

    return checked
