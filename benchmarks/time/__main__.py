"""The cost of heating over time: in forward runs, against a peer, and as the steps grow."""

import argparse
from functools import partial

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

from mpi4py import MPI

from benchmarks.time.forward import forward_runs
from benchmarks.timing import Levels, first_below, peak_bytes, say, timed
from testbed import heat
from testbed.heat import CASES

COARSEST = 8
PATIENCE = 6  # The peer is stopped after this many times pdeopt's seconds.


def _sweep(levels, case, steps):
    pdeopt.solve_nested(partial(heat.build, steps=2, **CASES[case]), levels.domains[0], 1)
    build, refinements = partial(heat.build, steps=steps, **CASES[case]), len(levels.domains) - 1
    result, seconds = timed(lambda: pdeopt.solve_nested(build, levels.domains[0], refinements))
    counts = (f"{r.iterations}/{r.linear_iterations}" for r in (*result.levels, result))
    say(
        f"{case}, {steps} steps: {seconds:.1f} s, peak {peak_bytes() / 1e6:.0f} MB,",
        f"J = {result.objective:.10g}, Newton/Krylov steps",
        *counts,
    )
    return result.objective, seconds


def cost(levels, case, steps):
    """Memory is the peak of the process, so the solve comes before its unit."""
    _, seconds = _sweep(levels, case, steps)
    runs = forward_runs(levels.domains[-1], steps)
    say("Forward run:", ", ".join(f"{at:.2f} s by {name}" for name, at in runs.items()))
    say(f"The solve costs {seconds / min(runs.values()):.1f} F")


def peer(levels, case, steps):
    from benchmarks.time.first_order import evaluations

    if MPI.COMM_WORLD.size > 1 or "bounded" in CASES[case]:
        raise SystemExit("L-BFGS-B runs on one rank, and takes bounds on the control only.")
    optimum, seconds = _sweep(levels, case, steps)
    problem = (levels.domains[-1], CASES[case]["alpha"], steps)
    rows = evaluations(*problem, goal=optimum * (1 + 1e-8), limit=PATIENCE * seconds)
    say(f"L-BFGS-B: J = {min(value for _, value in rows):.10g} after {len(rows)} evaluations")
    for excess in (1e-2, 1e-4, 1e-6, 1e-8):
        say(f"Within {excess:g}: {first_below(rows, optimum * (1 + excess))}")


def growth(levels, case, steps):
    say(f"Before the solves: {peak_bytes() / 1e6:.0f} MB")
    for factor in (1, 3, 10):
        _sweep(levels, case, factor * steps)


BENCHMARKS = {run.__name__: run for run in (cost, peer, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.time", description=__doc__)
    parser.add_argument("name", choices=BENCHMARKS)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--cells", type=int, default=256, choices=[2**k for k in range(4, 11)])
    parser.add_argument("--steps", type=int, default=100)
    arguments = parser.parse_args()
    levels = Levels(pdeopt.unit_square(COARSEST), (arguments.cells // COARSEST).bit_length() - 1)
    for case in arguments.cases:
        BENCHMARKS[arguments.name](levels, case, arguments.steps)
