"""The cost of flow control and of several load cases, and the iterations of mixed features."""

import argparse
from functools import partial

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

from mpi4py import MPI

from benchmarks.coupled import stokes
from benchmarks.timing import Levels, first_below, peak_bytes, say
from problems import flow_control
from testbed import load_cases
from testbed.mixtures import MIXTURES
from testbed.stokes import build as stokes_control


def _stokes(levels):
    """Memory is the peak of the process, so the solves come before their units."""
    costs = {alpha: _stokes_sweep(levels, alpha) for alpha in (1e-2, 1e-6)}
    has_factors_lost = False
    for domain in levels.domains[1:]:
        solvers = stokes.iterative_solvers(domain.mesh.topology.dim).values()
        unit = min(stokes.forward_seconds(domain, options) for options in solvers)
        if not has_factors_lost:
            factors = stokes.forward_seconds(domain, stokes.FACTORS)
            say(f"Forward solve: {unit:.2f} s by MINRES, {factors:.2f} s by MUMPS")
            # In 3D they only fall further behind, and soon fill the memory.
            has_factors_lost = factors > 1.5 * unit and domain.mesh.topology.dim == 3
            unit = min(unit, factors)
    say(f"F = {unit:.1f} s:", *(f"{s / unit:.1f} F at α = {a:g};" for a, s in costs.items()))


def _stokes_sweep(levels, alpha):
    peaks = {}
    result, seconds = levels.reported_sweep(
        partial(stokes_control, alpha=alpha),
        callback=lambda s: peaks.update({s.level: peak_bytes()}),
    )
    for level, peak in zip((*result.levels, result), peaks.values(), strict=True):
        unknowns = level.state.function_space.dofmap.index_map.size_global
        krylov = level.linear_iterations
        say(f"{unknowns:>11,} unknowns: {krylov} Krylov iterations, peak {peak / 1e6:.0f} MB")
    return seconds


def stokes_2d(fewer):
    _stokes(Levels(pdeopt.unit_square(21), 4 - fewer))


def stokes_3d(fewer):
    _stokes(Levels(pdeopt.unit_cube(4), 3 - fewer))


def navier_stokes(fewer):
    levels = Levels(pdeopt.unit_square(16), 3 - fewer)
    result, seconds = levels.reported_sweep(flow_control.build)
    if MPI.COMM_WORLD.size == 1:
        from benchmarks.coupled.first_order import driven_cavity

        rows = driven_cavity(levels.domains[-1], result.objective * (1 + 1e-8), 5 * seconds)
        least = min(value for _, value in rows)
        say(f"L-BFGS-B: J = {least:.9g} after {len(rows)} evaluations")
        for excess in (1e-2, 1e-4, 1e-6, 1e-8):
            say(f"Within {excess:g}: {first_below(rows, result.objective * (1 + excess))}")


def eight_cases(fewer):
    levels = Levels(pdeopt.unit_square(16), 4 - fewer)
    for build in (load_cases.source, load_cases.thickness):
        seconds = [levels.reported_sweep(partial(build, count=n))[1] for n in (1, 2, 8, 1)]
        one = (seconds[0] + seconds[-1]) / 2
        two, eight = seconds[1] / one, seconds[2] / one
        say(f"{build.__name__}: two cases cost {two:.1f} times as much, and eight {eight:.1f}")


def mixtures(fewer):
    """Newton steps / Krylov iterations on each level, with multigrid forced."""
    for name, build in MIXTURES.items():
        domain = pdeopt.unit_square(8 if build(pdeopt.unit_square(2)).time else 32)
        result = pdeopt.solve_nested(build, domain, 3 - fewer, linear_solver="multigrid")
        levels = (*result.levels, result)
        say(f"{name:32}", *(f"{own.iterations:4}/{own.linear_iterations:<5}" for own in levels))


BENCHMARKS = {
    run.__name__: run for run in (stokes_2d, stokes_3d, navier_stokes, eight_cases, mixtures)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coupled", description=__doc__)
    parser.add_argument("name", choices=BENCHMARKS)
    parser.add_argument("--fewer", type=int, default=0, help="leave out this many finest levels")
    arguments = parser.parse_args()
    BENCHMARKS[arguments.name](arguments.fewer)
