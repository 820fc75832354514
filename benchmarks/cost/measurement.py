"""A nested solve's time over that of one forward solve of its own state equation."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices

from benchmarks.multigrid import multigrids
from benchmarks.timing import timed

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_max_it": 200}


def forward_solvers(dim):
    """In 3D a factorization has no chance, and may fill the memory."""
    iterative = {name: GMRES | options for name, options in multigrids(dim).items()}
    return iterative | ({"MUMPS": MUMPS} if dim < 3 else {})


@dataclass(frozen=True)
class Cost:
    """`steps` and `krylov` have an entry for each level."""

    seconds: float
    forward_seconds: float
    objective: float
    steps: list[int]
    krylov: list[int]
    method: str

    @property
    def ratio(self):
        return self.seconds / self.forward_seconds

    def __str__(self):
        work = " ".join(f"{s}/{k}" for s, k in zip(self.steps, self.krylov, strict=True))
        return (
            f"{self.ratio:5.1f} F of {self.forward_seconds:.2f} s, J = {self.objective:.9g}, "
            f"{self.method}, steps/Krylov {work}"
        )


def cost_of(build, levels):
    """F is measured before and after the solve, since the machine's speed drifts."""
    problem, dim = build(levels.domains[-1]), levels.domains[0].mesh.topology.dim
    before = {name: forward_seconds(problem, name) for name in forward_solvers(dim)}
    fastest = min(before, key=before.get)
    before = min(before[fastest], forward_seconds(problem, fastest))
    result, seconds = levels.sweep(build)
    unit = (before + forward_seconds(problem, fastest)) / 2
    results = [*result.levels, result]
    return Cost(
        seconds,
        unit,
        result.objective,
        [level.iterations for level in results],
        [level.linear_iterations for level in results],
        " and ".join(dict.fromkeys(step.phase for step in result.history)),
    )


def forward_seconds(problem, solver):
    """Assembly and solution of the linearized state equation, or infinity if the solver fails."""
    V, domain = problem.state.function_space, problem.domain
    topology, load = domain.mesh.topology, ufl.TestFunction(V)
    bcs = []
    for bc in problem.bcs:
        facets = exterior_facet_indices(topology)
        if bc.on is not None:
            facets = np.concatenate([domain.facet_tags.find(tag) for tag in np.atleast_1d(bc.on)])
        dofs = fem.locate_dofs_topological(V, topology.dim - 1, facets)
        bcs.append(fem.dirichletbc(fem.Function(V), dofs))
    forward = LinearProblem(
        ufl.derivative(problem.equation, problem.state),
        (load[0] if load.ufl_shape else load) * domain.dx,
        bcs=bcs,
        petsc_options_prefix=f"forward_{solver}_",
        petsc_options=forward_solvers(topology.dim)[solver],
    )
    _, seconds = timed(forward.solve)
    return seconds if forward.solver.getConvergedReason() > 0 else np.inf
