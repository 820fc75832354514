"""pdeopt beside other solvers, on one control problem and one core.

Writes compare.csv, compare.md and compare.png, anew after each solve. The exit status is 1 if a
solver fails or the objectives disagree.
"""

import argparse
import math
import sys
from pathlib import Path

from mpi4py import MPI

from benchmarks.compare import tables
from benchmarks.compare.case import Case
from benchmarks.compare.measurement import OURS, forward_unit, measure
from benchmarks.compare.plot import write_plot
from benchmarks.compare.sizes import SIZES
from benchmarks.peers import PEERS
from benchmarks.timing import say


def positive(text):
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("--size", nargs="+", choices=SIZES, default=["66k", "1m", "3d"], help="default: not smoke")
    add("--alpha", nargs="+", type=positive, default=[1e-2, 1e-6], help="default: 1e-2 1e-6")
    add("--peers", nargs="+", choices=PEERS, help="default: all, but only TAO for 1m and 3d")
    add("--time-limit", type=positive, help="seconds for a peer's solve; default: by size")
    add("--output", type=Path, default=Path("out/bench"), help="default: out/bench")
    arguments = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the peers run on one rank: start this without mpirun")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the output folder: {error}")
    return arguments


def installed(peers):
    for name in dict.fromkeys(peers):
        if PEERS[name].is_installed():
            yield name
        else:
            say(f"Skipping {name}: the package {PEERS[name].package} is not installed.")


def write(cases, folder):
    tables.write_csv(cases, folder / "compare.csv")
    tables.write_markdown(cases, folder / "compare.md")
    write_plot(cases, folder / "compare.png")


def main():
    arguments, cases = parse_arguments(), []
    say(tables.METHOD)
    for name in dict.fromkeys(arguments.size):
        size = SIZES[name]
        peers = installed(arguments.peers or size.peers)
        limits = {OURS: None} | dict.fromkeys(peers, arguments.time_limit or size.time_limit)
        unit = forward_unit(size)
        for alpha in dict.fromkeys(arguments.alpha):
            cases.append(case := Case(name, alpha, unit))
            say(f"{case.title}\n{tables.line(tables.HEADINGS)}")
            for solver, limit in limits.items():
                case.results[solver] = measure(solver, size, alpha, limit)
                say(tables.line(tables.cells(case, solver)))
                write(cases, arguments.output)
            say(tables.best_tao(case))
    sound = all(case.is_sound() for case in cases)
    say("All that finished agree." if sound else "A solver failed, or the objectives disagree.")
    say(f"The tables and the plot are in {arguments.output}.")
    return sound


if __name__ == "__main__":
    sys.exit(not main())
