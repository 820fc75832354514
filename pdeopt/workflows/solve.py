"""`solve` and `solve_nested`."""

from typing import Any

from pdeopt.domain.domain import Domain
from pdeopt.model.problem import Problem
from pdeopt.output.result import Result
from pdeopt.workflows.context import communicator_of
from pdeopt.workflows.job import working
from pdeopt.workflows.keeper import Place
from pdeopt.workflows.levels import Build, Levels, check_arguments
from pdeopt.workflows.options import Options
from pdeopt.workflows.run import run
from pdeopt.workflows.size import check_size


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
            domain or a coarser level of it, which may be a loaded one. The default is "zero" for a
            linear-quadratic problem, else "current".
        callback: Called on every rank with each `Step`, while the Functions hold the iterate.
        globalization: "auto", "none" (the plain method), or "ascent" (the modified algorithm of
            Bergounioux, Ito and Kunisch).
        complementarity_weight: The c of the active set {u + λ/c > upper}. By default the
            control's cost α, and α/c² for bounds on c u + y.
        continuation: Multiples of the control's cost to solve for first, in order.
        penalties: A sequence of γ for the penalized constraints, in place of the automatic path.
            The result then solves the last penalized problem.
        lifting: Whether the lifting step of Hintermüller and Kunisch follows each Newton step.
        checkpoint: A folder for checkpoints. If it has some of this problem, the solve goes on
            from them. SIGTERM, SIGUSR1 and Ctrl-C then stop it with one more.
        checkpoint_interval: The seconds between checkpoints within a level, 120 by default.
        time_limit: The seconds after which the solve stops at the end of its current step.
        petsc_options: For the Krylov method, the multigrid cycle and MUMPS.
        petsc_options_prefix: Under which PETSc's database is read, "pdeopt_" by default.
        jit_options, form_compiler_options: As in DOLFINx.

    Raises:
        ProblemError: If the problem or an option is stated wrongly.
        ConvergenceError: If no solution is found. Its `result` is the last iterate.
        Interrupted: On a signal or at the time limit. So is its `result`.
    """
    settings, comm = Options.parse(options), communicator_of(problem)
    check_size(problem, 0)
    with working(comm, settings) as job:
        return run(problem, settings, job, Place()).result


def solve_nested(build: Build, domain: Domain, refinements: int, **options: Any) -> Result:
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
    check_arguments("solve_nested", build, domain, refinements)
    settings = Options.parse(options)
    with working(domain.mesh.comm, settings) as job:
        levels = Levels(job, build, settings, Place(), refinements)
        result = levels.solve(domain)
        for _ in range(refinements):
            result = levels.solve(domain := domain.refine())
    return result
