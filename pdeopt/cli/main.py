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
from pdeopt.cli.display import say
from pdeopt.failures import explain, failing_together
from pdeopt.launcher import launch_fault

_STATUS: dict[type, int] = {pdeopt.ConvergenceError: NOT_CONVERGED, pdeopt.Interrupted: INTERRUPTED}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, on any number of ranks."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as quiet:
        quiet.callback(say, "", end="")  # Flushes the text of --help.
        if comm.rank > 0:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), failing_together(comm):
            warnings.showwarning = lambda message, *_: _report(f"warning: {message}")
            if fault := launch_fault():
                raise pdeopt.ProblemError(fault)
            return int(arguments.command(arguments))
    except (Exception, SystemExit) as error:
        _report(explain(error))
        comm.Barrier()  # A launcher may kill all ranks as soon as one has ended with an error.
        return _STATUS.get(type(error), BAD_INPUT)


def _report(text: str) -> None:
    say(f"pdeopt: {text}", sys.stderr)
