"""The balance, the Krylov iterations and the collective calls of a sweep in its own process."""

import json
import sys
import tempfile
from collections import Counter

from mpi4py import MPI

import pdeopt
from problems import distributed_control
from testbed.messages.counting import REDUCTIONS, compiled, counting
from testbed.processes import finish, launch

SWEEPS = {
    "nested": lambda build, **o: pdeopt.solve_nested(build, pdeopt.unit_square(8), 4, **o),
    "adaptive": lambda build, **o: pdeopt.solve_adaptive(
        build, pdeopt.unit_square(8), max_dofs=8000, **o
    ),
}
# The first that matches a frame names the part that a call belongs to.
PARTS = {
    "linear solve": ("linalg.inverses.",),
    "clean-up": ("linalg.lifetime.",),
    "refinement": ("domain.", "workflows.adaptive._marked"),
    "estimate": ("workflows.adaptive._indicators",),
    "verdict": ("solvers.verdict.verification.optimality_of",),
    "level": ("",),
}
SET_UP = ("linalg.inverses.krylov.prepare", "linalg.inverses.factors.prepare")


def part_of(frames):
    def is_within(names):
        return any(frame.removeprefix("pdeopt.").startswith(names) for frame in frames)

    return next(
        part for part, names in {"linear set-up": SET_UP, **PARTS}.items() if is_within(names)
    )


def one(name):
    """The figures of the last level, from the end of the one before."""
    ends = []
    with counting() as calls:

        def build(domain):
            ends.append(Counter(calls))
            return distributed_control.build(domain)

        result = SWEEPS[name](build, linear_solver="multigrid")
    # Between two calls of build lie a level and its refinement.
    parts = {}
    for (call, frames), times in (ends[-1] - ends[-2]).items():
        kind = "reductions" if call in REDUCTIONS.split() else "others"
        parts.setdefault(part_of(frames), Counter())[kind] += times
    topology = result.state.function_space.mesh.topology
    cells = MPI.COMM_WORLD.allgather(topology.index_map(topology.dim).size_local)
    figures = {
        "cells": sum(cells),
        "most over mean": round(max(cells) * len(cells) / sum(cells), 3),
        "objective": result.objective,
        "Krylov": [level.linear_iterations for level in (*result.levels, result)],
        "counted steps": result.levels[-1].iterations,
        "counted Krylov": result.levels[-1].linear_iterations,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures | parts), flush=True)


def measured(name, ranks):
    with tempfile.TemporaryDirectory() as folder:
        # Ranks that share a core must not wait by spinning.
        environment = {**compiled(folder), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
        process = launch("-m", "testbed.messages.figures", name, ranks=ranks, **environment)
        run = finish(process, timeout=3000)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


if __name__ == "__main__":
    one(sys.argv[1])
