"""Solve seeded combinations of pdeopt's features, and judge each answer."""

import argparse
import sys
import time
from collections import Counter
from functools import partial

from mpi4py import MPI

from tests.combinations.cases import case_in, case_of
from tests.combinations.outcomes import FAULTS, KINDS, RIGHT, UNJUDGED
from tests.combinations.runner import sweep, worker_command


def parse(ranks):
    parser = argparse.ArgumentParser(prog="python -m tests.combinations", description=__doc__)
    add = parser.add_argument
    add("first", type=int, help="the first seed")
    add("last", type=int, nargs="?", help="the last seed, by default the first")
    add("--only", default="", metavar="TEXT", help="skip seeds without this in their description")
    add("--seeds", type=int, nargs="+", metavar="SEED", help="skip all seeds but these")
    mode = partial(parser.add_mutually_exclusive_group().add_argument, action="store_const")
    mode("--invariance", dest="mode", const="invariance", help="change one unit; ask no oracle")
    mode("--plain", dest="mode", const="plain", help="leave out the seeds' units and offsets")
    add("--ranks", type=int, default=ranks, help="by default as many as mpirun started")
    add("--time-limit", type=float, default=120, help="seconds for one seed, by default 120")
    add("--verbose", action="store_true", help="show tracebacks and whole messages")
    return parser.parse_args()


def print_summary(outcomes):
    columns = {}
    for name, is_convex in (("convex", True), ("other", False)):
        cases = [c for c in map(case_of, outcomes) if c.structure.is_convex == is_convex]
        columns[name] = Counter(outcomes[c.seed] for c in cases)
        columns[f"{name}, auto"] = Counter(
            outcomes[c.seed] for c in cases if c.linear_solver == "auto"
        )
    print(f"\n{'':18}" + "".join(f"{name:>14}" for name in columns) + "  seeds")
    for kind in KINDS:
        seeds = [str(seed) for seed, found in outcomes.items() if found == kind != RIGHT]
        counts = "".join(f"{column[kind]:14}" for column in columns.values())
        print(f"{kind:18}{counts}  {' '.join(seeds)}".rstrip())
    shares = [c[RIGHT] / max(c.total() - c[UNJUDGED], 1) for c in columns.values()]
    print(f"{'right, of judged':18}" + "".join(f"{share:14.1%}" for share in shares))


def main(arguments):
    last = arguments.first if arguments.last is None else arguments.last
    seeds = [s for s in range(arguments.first, last + 1) if arguments.only in str(case_of(s))]
    seeds = [s for s in seeds if not arguments.seeds or s in arguments.seeds]
    command = worker_command(arguments.mode or "oracle", arguments.ranks)
    outcomes, start = {}, time.monotonic()
    before = start
    for seed, (kind, detail, steps) in sweep(
        command, seeds, arguments.time_limit, arguments.verbose
    ):
        outcomes[seed], now = kind, time.monotonic()
        effort = f"{'-' if steps is None else steps:>3} steps {now - before:5.1f} s"
        detail = detail if arguments.verbose else detail[:160]
        print(
            f"{seed:4} {kind:17} {effort}  {case_in(arguments.mode, seed)} | {detail}", flush=True
        )
        before = now
    print_summary(outcomes)
    print(f"{len(seeds)} seeds on {arguments.ranks} rank(s) in {before - start:.0f} s")
    return int(any(kind in FAULTS for kind in outcomes.values()))


if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    arguments = parse(comm.size)
    status = main(arguments) if comm.rank == 0 else 0
    # The other ranks sleep, because a blocking wait would take the worker's cores.
    finished = comm.Ibarrier()
    while not finished.Test():
        time.sleep(0.2)
    sys.exit(status)
