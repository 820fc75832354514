"""The papers' own baselines beside pdeopt, on one rank.

The exit status is 1 if an objective disagrees. Times cover assembly and solve.
"""

import argparse
import sys
from functools import partial

from mpi4py import MPI

import pdeopt
from benchmarks.baselines import path_following, uzawa
from benchmarks.timing import say, timed
from problems import control_constraints, mixed_constraints
from testbed.published import MIXED_STEPS

AGREEMENT = 5e-8

# Bergounioux, Ito, Kunisch (1999), section 5, from u = b: the active-set method's iterations, of
# which the last only confirms, its time, and when the Uzawa method was stopped.
PRINTED_UZAWA = {
    "1a": (4, "61 s", "105 min"),
    "1b": (13, "191 s", "120 min"),
    "2": (2, "-", "-"),
    "3a": (14, "210 s", "-"),
    "3b": (27, "-", "-"),
}
# Hintermüller (2006), Table 4: SPF's iterations on each mesh, and the duality measure it ends at.
MESHES = (32, 64, 128, 256, 512)
PRINTED_SPF = {
    1: ([17, 17, 17, 17, 17], 1e-9),
    2: ([19, 19, 19, 19, 19], 1e-9),
    3: ([64, 64, 63, 63, 63], 1e-6),
    4: ([17, 17, 18, 18, 18], 1e-9),
}


def line(example, cells, ours, baseline, difference, printed):
    say(f"{example:8}{cells:>6}{ours:>19}{baseline:>19}{difference:>13}  | {printed}")


def race(build, example, cells, start, baseline, printed, agreement=AGREEMENT):
    """Print one row, and tell whether the objectives agree."""
    small, domain = pdeopt.unit_square(4), pdeopt.unit_square(cells)
    pdeopt.solve(build(small, example), start=start)  # These two compile the forms.
    baseline(build(small, example))
    result, our_seconds = timed(lambda: pdeopt.solve(build(domain, example), start=start))
    (objective, iterations), seconds = timed(lambda: baseline(build(domain, example)))
    difference = objective / result.objective - 1
    agrees = abs(difference) <= agreement
    line(
        str(example),
        cells,
        f"{result.iterations} in {our_seconds:5.2f} s",
        f"{iterations} in {seconds:5.2f} s",
        f"{difference:.1e}",
        printed if agrees else f"{printed}  The objectives disagree.",
    )
    return agrees


def uzawa_rows():
    say("Bergounioux, Ito, Kunisch (1999). The paper gives no counts for the Uzawa method.")
    line("example", "cells", "pdeopt", "Uzawa", "difference", "printed: active sets; Uzawa")
    for example, printed in PRINTED_UZAWA.items():
        text = "{:2} in {:>5}; {}".format(*printed)
        yield race(control_constraints.build, example, 51, "bounds", uzawa.solve, text)


def path_following_rows(meshes):
    say("\nHintermüller (2006), Table 4. The paper does not give SPF's parameters.")
    line("example", "cells", "pdeopt", "path following", "difference", "printed: SSN; SPF")
    for example, (counts, tolerance) in PRINTED_SPF.items():
        baseline = partial(path_following.solve, tolerance=tolerance)
        # With two bounds, the duality gap is twice the duality measure.
        agreement = max(AGREEMENT, 2 * tolerance)
        for cells in meshes:
            column = MESHES.index(cells)
            text = f"{MIXED_STEPS[example][column]:2}; {counts[column]}"
            build = mixed_constraints.build
            yield race(build, example, cells, "unconstrained", baseline, text, agreement)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.baselines", description=__doc__)
    parser.add_argument(
        "--cells", nargs="+", type=int, choices=MESHES, default=[32, 64], help="Table 4's meshes"
    )
    meshes = parser.parse_args().cells
    if MPI.COMM_WORLD.size > 1:
        parser.error("the baselines run on one rank: start this without mpirun")
    verdicts = [*uzawa_rows(), *path_following_rows(meshes)]
    say("\nAll objectives agree." if all(verdicts) else "\nSome objectives disagree.")
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
