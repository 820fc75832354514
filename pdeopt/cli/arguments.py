"""The subcommands and their arguments."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from pdeopt.cli import commands

_EXAMPLES = {
    "list": ["pdeopt list"],
    "copy": ["pdeopt copy plate_heating my_problem.py"],
    "mesh": ["pdeopt mesh part.msh", "pdeopt mesh mesh.xdmf --tags facets.xdmf"],
    "check": ["pdeopt check my_problem.py"],
    "solve": [
        "pdeopt solve distributed_control --cells 16 --refine 4 --set alpha=1e-4 --output out",
        "mpirun -n 2 pdeopt solve my_problem.py --mesh part.msh --refine 3 --output out --resume",
        "pdeopt solve corner_singularity --adapt --max-dofs 50000",
        "pdeopt solve state_constraints --refine 3 -ksp_monitor -log_view",
    ],
    "study": [
        "pdeopt study state_constraints --cells 8 --refine 4 --output out",
        "pdeopt study distributed_control --sweep alpha=1e-2,1e-4,1e-6 --output out",
    ],
}
_PETSC = "Options with one dash go to PETSc. Put them last."
_STATUS = "exit status: 0 solved, 1 not converged, 2 bad input, 3 interrupted"


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments, with `petsc` for the options that have one dash."""
    own: list[str] = []
    petsc: dict[str, str | None] = {}
    waiting = None
    for word in words:
        if re.fullmatch(r"-[a-z]+(_\w+)+", word):
            waiting = word[1:].removeprefix("pdeopt_")
            petsc[waiting] = None
        elif waiting and not re.match(r"--|-[a-z]", word):
            petsc[waiting], waiting = word, None
        else:
            own.append(word)
            waiting = None
    return _parser().parse_args(own, argparse.Namespace(petsc=petsc))


def _parser() -> argparse.ArgumentParser:
    def style(examples: Sequence[str], *notes: str) -> dict:  # type: ignore[type-arg]
        return {
            "epilog": "\n\n".join(["\n  ".join(["examples:", *examples]), *notes]),
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    firsts = [examples[0] for examples in _EXAMPLES.values()]
    parser = argparse.ArgumentParser(
        "pdeopt", description="PDE-constrained optimization.", **style(firsts, _STATUS)
    )
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")

    def subcommand(
        name: str, command: Callable[[argparse.Namespace], int], text: str, *notes: str
    ) -> argparse.ArgumentParser:
        own = subcommands.add_parser(
            name, help=text, description=text, **style(_EXAMPLES[name], *notes)
        )
        own.set_defaults(command=command)
        return own

    subcommand("list", commands.list_problems, "name the problems that come with pdeopt")

    copy = subcommand("copy", commands.copy, "copy one of them, as a start for your own")
    copy.add_argument("problem", help="a listed name")
    copy.add_argument(
        "target", type=Path, nargs="?", default=Path(), help="a new file, or a folder"
    )

    mesh = subcommand("mesh", commands.mesh, "describe a mesh file, its tags and its fields")
    mesh.add_argument("mesh", type=Path, metavar="FILE")
    _add_tags(mesh)

    _add_problem(subcommand("check", commands.check, "run Taylor tests of gradient and Hessian"))

    solve = subcommand("solve", commands.solve, "solve a problem", _PETSC, _STATUS)
    _add_problem(solve)
    _add_solver(solve, "refine K times, solving on each level; with --adapt, at most K times")
    add = solve.add_argument_group("adaptive refinement").add_argument
    add("--adapt", action="store_true", help="refine where the error is")
    add("--target-error", type=float, metavar="E", help="stop at this relative error estimate")
    add("--max-dofs", type=int, metavar="N", help="stop at this size (20000 if nothing else stops)")

    text = "tabulate errors and orders under refinement, or optima over a parameter"
    study = subcommand("study", commands.study, text, _PETSC, _STATUS)
    _add_problem(study)
    _add_solver(study, "refine K times (default 3, or 0 with --sweep)")
    study.add_argument("--sweep", metavar="NAME=A,B,...", help="solve for each of these values")
    return parser


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a Python file that defines build(domain), or a listed name")
    domain = parser.add_mutually_exclusive_group()
    domain.add_argument("--mesh", type=Path, metavar="FILE", help="Gmsh, XDMF, VTK, Abaqus, ...")
    domain.add_argument("--cells", type=int, metavar="N", help="cells a side of the default domain")
    _add_tags(parser)
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of build")


def _add_tags(parser: argparse.ArgumentParser) -> None:
    text = "a second file with the mesh's tags"
    parser.add_argument("--tags", type=Path, action="append", metavar="FILE", help=text)


def _add_solver(parser: argparse.ArgumentParser, refining: str) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--refine", type=int, metavar="K", help=refining)
    add("--method", choices=("active-set", "least-squares"))
    add("--linear-solver", choices=("auto", "direct", "multigrid"))
    add("--tolerance", type=_tolerance, metavar="TOL", help="relative accuracy, or: mesh")
    add("--max-iterations", type=int, metavar="N", help="most Newton steps on one level")

    add = parser.add_argument_group("output and batch runs").add_argument
    add("--output", type=Path, metavar="DIR", help="folder for results, pictures and checkpoints")
    add("--resume", action="store_true", help="go on from the folder's checkpoints, if it has any")
    add(
        "--overwrite", action="store_true", help="delete an earlier run's files, not set them aside"
    )
    add("--time-limit", type=_seconds, metavar="TIME", help="stop after SECONDS or H:MM:SS")
    add("--checkpoint-interval", type=_seconds, metavar="TIME", help="within a level (default 120)")


def _tolerance(text: str) -> float | str:
    try:
        return text if text == "mesh" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'mesh'") from None


def _seconds(text: str) -> float:
    if not re.fullmatch(r"(\d+:){0,2}\d*\.?\d+(e[-+]?\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no time. Write SECONDS or H:MM:SS")
    return sum(float(part) * 60.0**power for power, part in enumerate(reversed(text.split(":"))))
