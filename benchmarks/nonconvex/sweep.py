"""Random problems that are not convex, each checked by an independent gradient."""

import argparse
import sys
from collections import Counter

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np

from benchmarks.timing import say, timed
from testbed.nonconvex.family import random_problem
from testbed.nonconvex.statement import Grid
from testbed.nonconvex.verdict import outcome


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.nonconvex.sweep", description=__doc__
    )
    parser.add_argument("seeds", nargs="*", type=int, help="default: 200 from the first")
    parser.add_argument("--first", type=int, default=0, help="default: 0")
    parser.add_argument("--cells", type=int, default=16, help="default: 16")
    parser.add_argument("--linear-solver", default="auto", help="default: auto")
    arguments = parser.parse_args()
    domain = pdeopt.unit_square(arguments.cells)
    grid, verdicts, steps = Grid(domain.mesh), Counter(), []
    for seed in arguments.seeds or range(arguments.first, arguments.first + 200):
        description, statement = random_problem(grid, seed)
        (verdict, count, remark), seconds = timed(
            lambda s=statement: outcome(s, domain, grid, linear_solver=arguments.linear_solver)
        )
        say(f"{seed:4} {verdict:10}{count:4} steps {seconds:5.1f} s  {description}: {remark}")
        verdicts[verdict] += 1
        steps.append(count)
    say(dict(verdicts), f"steps: median {np.median(steps):.0f}, most {max(steps)}")
    return verdicts.keys() <= {"confirmed", "gave up"} and verdicts["confirmed"] >= 0.98 * len(
        steps
    )


if __name__ == "__main__":
    sys.exit(not main())
