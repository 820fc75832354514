"""How time and memory grow with the mesh, and how ranks share the work.

python -m benchmarks.scaling [growth] [ranks] [krylov] [start]

Each figure comes from a process of its own.
"""

import json
import os
import sys
import tempfile
from functools import partial

import pdeopt
from benchmarks.timing import Levels, forward_seconds, peak_bytes, say, timed
from problems import control_constraints, distributed_control, state_constraints
from testbed.processes import finish, launch

BUILDS = {
    "control": control_constraints.build,
    "consistent": partial(distributed_control.build, lumped=False),
    "state": state_constraints.build,
}


def measured(name, cells, refinements, ranks=1, with_unit=False):
    arguments = json.dumps([name, cells, refinements, with_unit])
    # Ranks that share a core must not wait by spinning.
    yielding = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > os.cpu_count() else {}
    process = launch("-m", "benchmarks.scaling", "--one", arguments, ranks=ranks, **yielding)
    run = finish(process, timeout=1800)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def one(name, cells, refinements, with_unit):
    levels = Levels(pdeopt.unit_square(cells), refinements)
    pdeopt.solve(BUILDS[name](pdeopt.unit_square(4)))
    result, seconds = timed(
        partial(pdeopt.solve_nested, BUILDS[name], levels.domains[0], refinements)
    )
    peak = peak_bytes()
    nodes = (cells * 2**refinements + 1) ** 2
    figures = {
        "nodes": nodes,
        "seconds": seconds,
        "bytes": peak,
        "krylov": result.linear_iterations,
    }
    say(json.dumps({**figures, "unit": with_unit and forward_seconds(levels.domains[-1])}))


def growth():
    runs = [measured("control", *size) for size in ((20, 5), (16, 7))]
    for run in runs:
        nodes = run["nodes"]
        say(
            f"{nodes:,} nodes: {run['seconds']:.1f} s, peak {run['bytes'] / nodes:.0f} bytes a node"
        )
    ratios = (f"{key} × {runs[1][key] / runs[0][key]:.1f}" for key in ("nodes", "seconds", "bytes"))
    say(", ".join(ratios))


def ranks():
    runs = [
        [measured("control", 16, 6, count, with_unit=True) for _ in range(2)] for count in (1, 2)
    ]
    alone, shared = ({key: min(run[key] for run in pair) for key in pair[0]} for pair in runs)
    say(
        f"{alone['nodes']:,} nodes: two ranks are {alone['seconds'] / shared['seconds']:.2f} times "
        f"as fast as one, and {alone['unit'] / shared['unit']:.2f} times for the forward solve."
    )


def krylov():
    for name in BUILDS:
        counts = [measured(name, 32, 3, count)["krylov"] for count in (1, 8)]
        say(f"{name}, 66,049 nodes: {counts[0]} Krylov iterations on one rank, {counts[1]} on 8")


def start():
    with tempfile.TemporaryDirectory() as folder:
        line = ["-m", "pdeopt", "solve", "distributed_control", "--cells", 64]
        for flags in ([], ["--output", folder, "--overwrite"]):
            seconds = min(timed(lambda: finish(launch(*line, *flags)))[1] for _ in range(4))  # noqa: B023
            say(f"64 × 64 cells{', with --output' * bool(flags)}: {seconds:.2f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        one(*json.loads(sys.argv[2]))
    else:
        parts = {part.__name__: part for part in (start, ranks, growth, krylov)}
        for name in sys.argv[1:] or parts:
            parts[name]()
