"""Arguments and exit status."""

import argparse
import contextlib
import io
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import pdeopt
from pdeopt.cli import commands

_EXAMPLES = """\
examples:
  pdeopt list
  pdeopt solve distributed_control --cells 16 --refine 4 --set alpha=1e-4 --output out
  mpirun -n 2 pdeopt solve my_problem.py --mesh part.msh --refine 3 --output out
  pdeopt check my_problem.py

exit status: 0 solved, 1 not converged, 2 bad input"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, on any number of ranks."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as quiet:
        if comm.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    try:
        return int(arguments.command(arguments))
    except pdeopt.Error as error:
        if comm.rank == 0:
            print(f"pdeopt: {error}", file=sys.stderr)
        is_failure = isinstance(error, pdeopt.ConvergenceError)
        return commands.NOT_CONVERGED if is_failure else commands.BAD_INPUT
    except Exception:
        # It may be this rank's alone, and the others would wait for it for ever.
        traceback.print_exc()
        if comm.size > 1:
            sys.stderr.flush()
            comm.Abort(commands.BAD_INPUT)
        return commands.BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    style = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser("pdeopt", description="PDE-constrained optimization.", **style)  # type: ignore[arg-type]
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")

    listing = subcommands.add_parser("list", help="name the problems that come with pdeopt")
    listing.set_defaults(command=commands.list_problems)

    solve = subcommands.add_parser("solve", help="solve a problem", **style)  # type: ignore[arg-type]
    solve.set_defaults(command=commands.solve)
    _add_problem_arguments(solve)
    add = solve.add_argument
    add("--refine", type=int, default=0, metavar="K", help="refine K times, solving on each level")
    add("--output", type=Path, metavar="DIR", help="folder for summary.json, fields and picture")
    add("--linear-solver", choices=("auto", "direct", "multigrid"), default="auto")
    add("--tolerance", type=float, metavar="TOL", help="relative accuracy")
    add("--max-iterations", type=int, metavar="N", help="most Newton steps on one level")

    check = subcommands.add_parser("check", help="run Taylor tests of gradient and Hessian")
    check.set_defaults(command=commands.check)
    _add_problem_arguments(check)
    return parser


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", help="a Python file that defines build(domain), or a listed name"
    )
    domain = parser.add_mutually_exclusive_group()
    domain.add_argument("--mesh", type=Path, metavar="FILE", help="a Gmsh file")
    domain.add_argument("--cells", type=int, metavar="N", help="cells a side of the default domain")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of build"
    )
