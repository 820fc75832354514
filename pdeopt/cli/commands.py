"""What each subcommand does. They return the exit status."""

from argparse import Namespace

from mpi4py import MPI

import pdeopt
from pdeopt.cli.problem_file import ProblemFile, headline, shipped_problems
from pdeopt.output.files import make_directory

SOLVED, NOT_CONVERGED, BAD_INPUT = 0, 1, 2


def say(text: object) -> None:
    """Print once, and at once, so that a batch job's log keeps up."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def list_problems(_: Namespace) -> int:
    """Name the shipped problems."""
    problems = shipped_problems()
    for name, path in problems.items():
        say(f"{name:{max(map(len, problems))}}  {headline(path)}")
    return SOLVED


def solve(arguments: Namespace) -> int:
    """Solve a problem file. The last iterate is saved even if it is no solution."""
    source = ProblemFile(arguments.problem, arguments.set)
    if arguments.output is not None:
        make_directory(MPI.COMM_WORLD, arguments.output)
    try:
        result = pdeopt.solve_nested(
            source.build,
            source.domain(arguments.mesh, arguments.cells),
            arguments.refine,
            linear_solver=arguments.linear_solver,
            tolerance=arguments.tolerance,
            max_iterations=arguments.max_iterations,
            callback=say,
        )
    except pdeopt.ConvergenceError as error:
        _save(error.result, source, arguments)
        raise
    say(
        f"Converged in {result.iterations} steps: objective {result.objective:.10g}, "
        f"residual {result.residual:.1e}, violation {result.violation:.1e}."
    )
    _save(result, source, arguments)
    return SOLVED


def check(arguments: Namespace) -> int:
    """Print the Taylor tests of a problem file."""
    source = ProblemFile(arguments.problem, arguments.set)
    report = pdeopt.check_derivatives(source.build(source.domain(arguments.mesh, arguments.cells)))
    say(report)
    say("The derivatives are right." if report.passed else "The forms are not smooth enough here.")
    return SOLVED if report.passed else NOT_CONVERGED


def _save(result: pdeopt.Result, source: ProblemFile, arguments: Namespace) -> None:
    if arguments.output is not None:
        picture = arguments.output / "solution.png"
        result.save(arguments.output, parameters=source.parameters)
        result.plot(picture)
        say(f"The summary and the fields are in {arguments.output}. The picture is {picture}.")
