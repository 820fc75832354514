"""The cost of nested solves from 16² or 4³ cells with default options, in forward solves F.

F is the assembly of the problem's own state equation and its solution by hypre, GAMG or MUMPS,
whichever is fastest. The cost leaves out refining the meshes and compiling the forms.
"""

import argparse
import warnings

import numpy as np

import pdeopt
from benchmarks.cost.measurement import cost_of
from benchmarks.timing import Levels, say
from testbed.convex.cases import CASES, SOLID_CASES, square
from testbed.convex.family import member


def main():
    known = CASES | SOLID_CASES
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"family, its seeds, or of {', '.join(known)}")
    parser.add_argument("--refine", type=int, help="default: 5, or 4 for the family, or 3 in 3D")
    arguments = parser.parse_args()
    names = arguments.names or CASES
    names = list(map(str, range(42))) if names == ["family"] else names
    is_family = all(name.isdigit() for name in names)
    if all(name in SOLID_CASES for name in names):
        levels = Levels(pdeopt.unit_cube(4), arguments.refine or 3)
    elif any(name in SOLID_CASES for name in names):
        parser.error("Run the cases in 3D on their own.")
    else:
        levels = Levels(square(16), arguments.refine or (4 if is_family else 5))
    warnings.filterwarnings("ignore", ".*holds at the nodes only")

    costs = {}
    for name in names:
        build = member(int(name)) if name.isdigit() else known[name]
        title = str(build) if name.isdigit() else name
        costs[title] = cost_of(build, levels)
        say(f"{title:66}{costs[title]}")
    worst = max(costs, key=lambda title: costs[title].ratio)
    say(f"Median {np.median([cost.ratio for cost in costs.values()]):.1f} F.")
    say(f"Worst {costs[worst].ratio:.1f} F, for {worst}.")
    say(f"At most {max(max(cost.steps[1:]) for cost in costs.values())} steps on a refined level.")


if __name__ == "__main__":
    main()
