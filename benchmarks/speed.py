"""The cost of nested solves with default settings, in forward solves F on the same mesh.

python -m benchmarks.speed [SUITE ...]
"""

import sys
from functools import partial

import pdeopt
from benchmarks.timing import Levels, forward_seconds, say, timed
from problems import (
    boundary_control,
    control_constraints,
    distributed_control,
    gradient_constraints,
    hot_plate,
    mixed_constraints,
    semilinear_control,
    state_constraints,
)

CONTROL = {
    **{
        f"control, α = {a:.0e}": partial(control_constraints.build, alpha=a)
        for a in (1e-2, 1e-6, 1e-8)
    },
    "control, consistent mass": partial(distributed_control.build, lumped=False),
}
STATE = {"state bound": state_constraints.build, "gradient bound": gradient_constraints.build}
OTHERS = {
    "mixed bounds": mixed_constraints.build,
    "Neumann control": boundary_control.build,
    "Dirichlet control, state bound": partial(boundary_control.build, example="4.3"),
    "semilinear": partial(semilinear_control.build, ceiling=None),
    "semilinear, state bound": semilinear_control.build,
}
SUITES = {  # The coarsest domain, the refinements and the problems.
    "control-2d": (partial(pdeopt.unit_square, 16), 6, CONTROL),
    "control-3d": (partial(pdeopt.unit_cube, 4), 4, CONTROL),
    "state-2d": (partial(pdeopt.unit_square, 16), 5, STATE),
    "state-3d": (partial(pdeopt.unit_cube, 4), 4, STATE),
    "others-2d": (partial(pdeopt.unit_square, 16), 5, OTHERS),
    "hot-plate": (hot_plate.default_domain, 2, {"hot plate": hot_plate.build}),
}


def run(suite):
    coarsest, refinements, problems = SUITES[suite]
    levels, refining = timed(lambda: Levels(coarsest(), refinements))
    finest = levels.domains[-1]
    unit = forward_seconds(finest)
    nodes = finest.mesh.topology.index_map(0).size_global
    say(f"\n{suite}: {nodes:,} nodes, F = {unit:.2f} s, refinement {refining / unit:.1f} F")
    say(f"{'problem':32}{'cost':>8}  Newton steps/Krylov iterations by level; finest solver")
    for name, build in problems.items():
        result, seconds = levels.sweep(build)
        work = " ".join(f"{r.iterations}/{r.linear_iterations}" for r in [*result.levels, result])
        solvers = ", ".join(sorted({step.linear_solver for step in result.history}))
        say(f"{name:32}{seconds / unit:6.1f} F  {work}; {solvers}")


if __name__ == "__main__":
    for name in sys.argv[1:] or SUITES:
        run(name)
