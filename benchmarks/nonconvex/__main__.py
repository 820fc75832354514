"""The time of nonlinear problems beside that of other solvers, at an equal objective."""

import argparse
import time
from functools import partial

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from benchmarks.nonconvex import conductivity
from benchmarks.timing import Levels, first_below, forward_seconds, say
from problems import heat_sink
from testbed.nonconvex.independent import ipopt
from testbed.nonconvex.maurer_mittelmann import EXAMPLES
from testbed.nonconvex.statement import Grid

IS_SERIAL = MPI.COMM_WORLD.size == 1


def log_conductivity(cells, patience):
    levels = Levels(pdeopt.unit_square(16), round(np.log2(cells / 16)))
    result, seconds = levels.reported_sweep(conductivity.build)
    for in_cost_norm in (False, True) if IS_SERIAL else ():
        from benchmarks.nonconvex import first_order

        goal = result.objective * (1 + 1e-8)
        rows = first_order.log_conductivity(
            levels.domains[-1], goal, patience * seconds, in_cost_norm=in_cost_norm
        )
        excess = min(value for _, value in rows) / result.objective - 1
        say(
            f"L-BFGS-B in the {'H1' if in_cost_norm else 'L2'} norm: {first_below(rows, goal)}, "
            f"{len(rows)} evaluations, excess {excess:.1e}"
        )


def semilinear(cells, _, names=("B5", "B6", "B7", "B8", "D1", "D2", "D3", "D4", "D5", "D6")):
    levels = Levels(pdeopt.unit_square(16), round(np.log2(cells / 16)))
    grid = Grid(levels.domains[-1].mesh)
    for name in names:
        result, seconds = levels.reported_sweep(EXAMPLES[name].build)
        if IS_SERIAL:
            objective, others = ipopt(EXAMPLES[name], grid, tolerance=1e-6)
            excess = (objective - result.objective) / abs(objective)
            say(f"{name}: Ipopt {others:.1f} s, {others / seconds:.1f} times, excess {excess:.0e}")


def layout(cells, patience):
    levels, steps = Levels(pdeopt.unit_square(32), round(np.log2(cells / 32))), []
    result, seconds = levels.reported_sweep(
        heat_sink.build, callback=lambda s: steps.append((time.perf_counter(), s))
    )
    began = steps[-1][0] - seconds
    own = [(at - began, s.objective) for at, s in steps if s.level == len(levels.domains) - 1]
    if IS_SERIAL:
        from benchmarks.nonconvex import first_order

        rows = first_order.heat_sink_by_asymptotes(
            levels.domains[-1], result.objective, seconds * min(patience, 1)
        )
        best = min(value for _, value in rows)
        say(f"MMA: J = {best:.9g} after {len(rows)} evaluations")
        for excess in (1e-2, 1e-3, 1e-4, 0.0):
            goal = max(best, result.objective) * (1 + excess)
            say(f"J ≤ {goal:.6f}: pdeopt {first_below(own, goal)}, MMA {first_below(rows, goal)}")


def _tracking(domain, points=()):
    """A source problem with bounds, whose target may also be given at points."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.lumped_dx
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - ufl.sin(3 * x[0])) ** 2 + 1e-4 * u**2) / 2 * dx,
        equation=ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, upper=30.0)],
        measurements=[pdeopt.Measurements(y, p, np.sin(3 * p[:, 0]), 1 / len(p)) for p in points],
    )


def sensors(cells, _):
    levels = Levels(pdeopt.unit_square(16), round(np.log2(2 * cells / 16)))
    measured = partial(_tracking, points=[np.random.default_rng(0).random((100_000, 2))])
    for _ in range(3):
        unit = forward_seconds(levels.domains[-1])
        without, whole = (levels.sweep(build)[1] / unit for build in (_tracking, measured))
        say(f"F = {unit:.2f} s: {without:.1f} F without 100,000 points, {whole:.1f} F with them")


BENCHMARKS = {run.__name__: run for run in (log_conductivity, semilinear, layout, sensors)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonconvex", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--cells", type=int, default=256, help="default: 256, twice that for sensors"
    )
    parser.add_argument("--patience", type=float, default=8, help="a peer's time over pdeopt's")
    arguments = parser.parse_args()
    for name in arguments.names or BENCHMARKS:
        say(name)
        BENCHMARKS[name](arguments.cells, arguments.patience)
