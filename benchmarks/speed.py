"""The cost of solves with default settings, in forward solves F on the same mesh.

python -m benchmarks.speed [SUITE ...]

"First run" is a small solve beforehand, which compiles the forms unless they are in the cache.
"""

import sys
from functools import partial
from pathlib import Path

import ufl
from mpi4py import MPI

import pdeopt
from benchmarks.timing import Levels, forward_seconds, say, timed
from problems import (
    boundary_control,
    budget,
    control_constraints,
    gradient_constraints,
    hot_plate,
    mixed_constraints,
    obstacle,
    semilinear_control,
    sparse_control,
    state_constraints,
)


def example_one(domain, alpha, lumped=True):
    """Example 1a of Bergounioux, Ito and Kunisch."""
    problem = control_constraints.build(domain, alpha=alpha)
    if not lumped:
        problem.objective, problem.equation = (
            ufl.Form([i.reconstruct(metadata={"quadrature_degree": 2}) for i in form.integrals()])
            for form in (problem.objective, problem.equation)
        )
    return problem


def unstructured(side, dim):
    """The unit square or cube as Gmsh meshes it, with about side^dim nodes."""
    path = Path(f"out/bench/unstructured-{dim}-{side}.msh")
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        import gmsh

        gmsh.initialize(interruptible=False)
        width = (1.075, 0.86)[dim - 2] / (side - 1)
        options = {"MeshSizeMin": width, "MeshSizeMax": width, "Algorithm3D": 10, "Binary": 1}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setNumber("General.Terminal", 0)
        (gmsh.model.occ.addRectangle, gmsh.model.occ.addBox)[dim - 2](0, 0, 0, *dim * (1,))
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1])
        gmsh.model.mesh.generate(dim)
        path.parent.mkdir(parents=True, exist_ok=True)
        gmsh.write(str(path))
        gmsh.finalize()
    return pdeopt.read_mesh(path)


CONTROL = {
    f"control, {mass}, α = {alpha:.0e}": partial(example_one, alpha=alpha, lumped=mass == "lumped")
    for mass in ("lumped", "consistent")
    for alpha in (1e-2, 1e-5, 1e-8)
}
OTHERS = {
    "obstacle": obstacle.build,
    "Neumann control": boundary_control.build,
    "mixed bounds": mixed_constraints.build,
    "semilinear": partial(semilinear_control.build, ceiling=None),
    "sparse control": sparse_control.build,
    "budgets": budget.build,
}
STATE = {
    "state bound": state_constraints.build,
    "gradient bound": gradient_constraints.build,
    "Dirichlet control, state bound": partial(boundary_control.build, example="4.3"),
}
COLD = {
    f"control, cold, α = {alpha:.0e}": partial(example_one, alpha=alpha) for alpha in (1e-2, 1e-6)
}
SIZES = {  # The coarsest domain and the refinements.
    "263k": (partial(pdeopt.unit_square, 16), 5),
    "1m": (partial(pdeopt.unit_square, 16), 6),
    "3d": (partial(pdeopt.unit_cube, 4), 4),
}
SUITES = {
    **{
        f"{kind}-{name}": (*size, problems)
        for kind, problems in (("control", CONTROL), ("others", OTHERS), ("state", STATE))
        for name, size in SIZES.items()
    },
    "cold-263k": (partial(unstructured, 513, 2), 0, COLD),
    "cold-1m": (partial(unstructured, 1025, 2), 0, COLD),
    "cold-3d": (partial(unstructured, 65, 3), 0, COLD),
    "hot-plate": (hot_plate.default_domain, 2, {"hot plate": hot_plate.build}),
}


def run(suite):
    coarsest, refinements, problems = SUITES[suite]
    levels, refining = timed(lambda: Levels(coarsest(), refinements))
    finest = levels.domains[-1]
    unit = forward_seconds(finest)
    small = coarsest() if refinements else unstructured(5, finest.mesh.topology.dim)
    nodes = finest.mesh.topology.index_map(0).size_global
    say(f"\n{suite}: {nodes:,} nodes, F = {unit:.2f} s, refinement {refining / unit:.1f} F")
    say(f"{'problem':32}{'cost':>8}{'first run':>11}  steps/Krylov by level; finest solver")
    for name, build in problems.items():
        _, compiling = timed(lambda: pdeopt.solve(build(small)))  # noqa: B023
        result, seconds = timed(partial(pdeopt.solve_nested, build, levels.domains[0], refinements))
        work = " ".join(f"{r.iterations}/{r.linear_iterations}" for r in [*result.levels, result])
        solvers = ", ".join(sorted({step.linear_solver for step in result.history}))
        say(f"{name:32}{seconds / unit:6.1f} F{compiling:9.1f} s  {work}; {solvers}")


if __name__ == "__main__":
    for name in sys.argv[1:] or SUITES:
        run(name)
