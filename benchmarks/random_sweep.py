"""Random feasible problems with default settings, against Clarabel. On one rank.

python -m benchmarks.random_sweep [PROBLEMS [CELLS]]
"""

import sys
from collections import defaultdict

import numpy as np

import pdeopt
from tests.oracle import conic_optimum
from tests.random_problems import KINDS, random_problem


def main(problems=200, cells=16):
    domain, rows = pdeopt.unit_square(cells), defaultdict(list)
    for seed in range(problems):
        problem = random_problem(domain, seed)
        result = pdeopt.solve(problem)
        error = abs(result.objective / conic_optimum(problem).objective - 1)
        fell_back = any(step.phase != "active-set" for step in result.history)
        for name in (" + ".join(KINDS[seed % len(KINDS)]), "all"):
            rows[name].append((result.iterations, fell_back, error))
    rows["all"] = rows.pop("all")
    print(f"{'bounds':36} problems  mean steps  most  central path     error")
    for name, found in rows.items():
        steps, fallbacks, errors = np.transpose(found)
        print(
            f"{name:36}{len(steps):9}{steps.mean():12.1f}{steps.max():6.0f}"
            f"{fallbacks.sum():14.0f}{errors.max():10.1e}"
        )
    return errors.max() < 1e-6


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
