"""The entry point: it turns every outcome into one message and an exit status."""

import contextlib
import io
import sys
import warnings
from collections.abc import Sequence

from mpi4py import MPI

import pdeopt
from pdeopt.cli.arguments import parse
from pdeopt.cli.commands import BAD_INPUT, INTERRUPTED, NOT_CONVERGED
from pdeopt.failures import explain, failing_together

_STATUS: dict[type, int] = {pdeopt.ConvergenceError: NOT_CONVERGED, pdeopt.Interrupted: INTERRUPTED}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, on any number of ranks."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as quiet:
        if comm.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), failing_together(comm):
            warnings.showwarning = lambda message, *_: _report(f"warning: {message}")
            return int(arguments.command(arguments))
    except (Exception, SystemExit) as error:
        _report(explain(error))
        return _STATUS.get(type(error), BAD_INPUT)


def _report(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"pdeopt: {text}", file=sys.stderr, flush=True)
