"""Random feasible problems against Clarabel, on any number of ranks."""

import argparse
import sys
from collections import defaultdict

import numpy as np

import pdeopt
from benchmarks.timing import say
from pdeopt.linalg import choice
from testbed.random_problems import KINDS, optimum_of, random_problem


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_sweep", description=__doc__)
    parser.add_argument("problems", nargs="?", type=int, default=200, help="default: 200")
    parser.add_argument("cells", nargs="?", type=int, default=16, help="default: 16")
    parser.add_argument("--linear-solver", default="auto", help="default: auto")
    arguments = parser.parse_args()
    choice.COARSEST = 40  # So that these small problems get a real cycle.

    domain, rows = pdeopt.unit_square(arguments.cells), defaultdict(list)
    for seed in range(arguments.problems):
        try:
            problem = random_problem(domain, seed)
            result = pdeopt.solve(problem, linear_solver=arguments.linear_solver)
            error = abs(result.objective / optimum_of(arguments.cells, seed) - 1)
        except pdeopt.ConvergenceError as failure:
            say(f"Seed {seed}: {failure}")
            result, error = failure.result, np.inf
        on_path = any(step.phase == "interior-point" for step in result.history)
        for name in (" + ".join(KINDS[seed % len(KINDS)]), "all"):
            rows[name].append((result.iterations, on_path, error))
    rows["all"] = rows.pop("all")
    say(f"{'bounds':36} problems  mean steps  most  central path     error")
    for name, found in rows.items():
        steps, on_path, errors = np.transpose(found)
        say(
            f"{name:36}{len(steps):9}{steps.mean():12.1f}{steps.max():6.0f}"
            f"{on_path.sum():14.0f}{errors.max():10.1e}"
        )
    return errors.max() < 1e-6


if __name__ == "__main__":
    sys.exit(not main())
