"""What each subcommand does. They return the exit status."""

import shlex
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import psutil
from mpi4py import MPI
from petsc4py import PETSc

import pdeopt
from pdeopt.cli.display import say, showing_steps
from pdeopt.cli.folder import CONVERGENCE, SOLUTION, Folder
from pdeopt.cli.problem_file import ProblemFile
from pdeopt.cli.shipped import copy_problem, headline, shipped_problems
from pdeopt.domain.description import describe
from pdeopt.failures import on_root
from pdeopt.launcher import stopping_advice
from pdeopt.signals import noting_signals, usual_signals

SOLVED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = range(4)
_STUDY_REFINEMENTS = 3


@usual_signals()
def list_problems(_: Namespace) -> int:
    """Name the shipped problems."""
    problems = shipped_problems()
    for name, path in problems.items():
        say(f"{name:{max(map(len, problems))}}  {headline(path)}")
    return SOLVED


@usual_signals()
def copy(arguments: Namespace) -> int:
    """Copy a shipped problem."""
    path = on_root(MPI.COMM_WORLD, partial(copy_problem, arguments.problem, arguments.target))
    say(f"Wrote {path}. Edit it, and run: pdeopt solve {shlex.quote(str(path))}")
    return SOLVED


@usual_signals()
def mesh(arguments: Namespace) -> int:
    """Describe a mesh file."""
    say(describe(pdeopt.read_mesh(arguments.mesh, tags=arguments.tags)))
    return SOLVED


@usual_signals()
def check(arguments: Namespace) -> int:
    """Print the Taylor tests of a problem file."""
    source = ProblemFile(arguments.problem, arguments.set)
    domain = source.domain(arguments.mesh, arguments.tags, arguments.cells)
    report = pdeopt.check_derivatives(source.build(domain), petsc_options=arguments.petsc)
    say(report)
    say("The derivatives are right." if report.passed else "The forms are not smooth enough here.")
    return SOLVED if report.passed else NOT_CONVERGED


@noting_signals()
def solve(arguments: Namespace) -> int:
    """Solve a problem file."""
    source = ProblemFile(arguments.problem, arguments.set)
    limits = {"target_error": arguments.target_error, "max_dofs": arguments.max_dofs}
    if arguments.adapt:
        task = partial(pdeopt.solve_adaptive, refinements=arguments.refine, **limits)
    elif any(limit is not None for limit in limits.values()):
        raise pdeopt.ProblemError("--target-error and --max-dofs are for --adapt. Add it.")
    else:
        task = partial(pdeopt.solve_nested, refinements=arguments.refine or 0)
    result, folder = _run(task, source, arguments)
    estimate = "" if result.estimate is None else f" The error estimate is {result.estimate:.2g}."
    say(
        f"Converged in {result.iterations} steps: objective {result.objective:.10g}, "
        f"residual {result.residual:.1e}, violation {result.violation:.1e}.{estimate}"
    )
    _save(result, source, folder)
    return SOLVED


@noting_signals()
def study(arguments: Namespace) -> int:
    """Study a problem file under refinement, or over a parameter."""
    source = ProblemFile(arguments.problem, arguments.set, arguments.sweep)
    task: Callable[..., pdeopt.Study]
    if source.sweep is None:
        refinements = _STUDY_REFINEMENTS if arguments.refine is None else arguments.refine
        task = partial(pdeopt.refinement_study, refinements=refinements, exact=source.exact)
    else:
        name, values = source.sweep
        task = partial(
            pdeopt.parameter_study, parameter=name, values=values, refinements=arguments.refine or 0
        )
    table, folder = _run(task, source, arguments)
    say(f"\n{table}")
    if folder is not None:
        _save(table.results[-1], source, folder)
        table.save(folder.path, parameters=source.parameters)
        say(f"The study is in {folder.path / 'study'}.csv, .json, .tex and .png.")
    return SOLVED


def _run[T](
    task: Callable[..., T], source: ProblemFile, arguments: Namespace
) -> tuple[T, Folder | None]:
    """Run the task, and return its result and folder. A failed solve's last iterate is saved."""
    folder = None
    if arguments.output is not None:
        folder = Folder(arguments.output, resume=arguments.resume, overwrite=arguments.overwrite)
    elif arguments.resume:
        raise pdeopt.ProblemError("--resume needs the folder of the checkpoints: add --output DIR.")
    domain = source.domain(arguments.mesh, arguments.tags, arguments.cells)
    names = ("method", "linear_solver", "tolerance", "max_iterations", "checkpoint_interval")
    options: dict[str, Any] = {name: getattr(arguments, name) for name in names}
    if arguments.time_limit is not None:  # A batch system counts from the process's start.
        spent = MPI.COMM_WORLD.bcast(time.time() - psutil.Process().create_time())
        options["time_limit"] = max(arguments.time_limit - spent, 0.0)
    options |= {"checkpoint": arguments.output, "petsc_options": arguments.petsc}
    if folder is not None:
        folder.begin()
        if advice := stopping_advice():
            say(advice)
    try:
        with _logging("log_view" in arguments.petsc), showing_steps() as show:
            return task(source.build, domain, callback=show, **options), folder
    except pdeopt.ConvergenceError as error:
        _save(error.result, source, folder)
        raise
    except pdeopt.Interrupted as error:
        remedy = (
            "Add --output DIR to keep checkpoints." if folder is None else "Go on with --resume."
        )
        raise pdeopt.Interrupted(f"{error} {remedy}") from None


@contextmanager
def _logging(is_wanted: bool) -> Iterator[None]:
    """Print PETSc's log if it is wanted. PETSc itself reads -log_view only as it starts."""
    if is_wanted:
        PETSc.Log.begin()
    yield
    if is_wanted:
        PETSc.Log.view()


def _save(result: pdeopt.Result, source: ProblemFile, folder: Folder | None) -> None:
    if folder is not None:
        folder.make_way(result.objective)
        result.save(folder.path, parameters=source.parameters)
        result.plot(folder.path / SOLUTION)
        result.plot_convergence(folder.path / CONVERGENCE)
        say(
            f"The summary and the fields are in {folder.path}. "
            f"The picture is {folder.path / SOLUTION}."
        )
