"""One forward run of the equation in `testbed.heat`."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc

from benchmarks.multigrid import multigrids
from benchmarks.timing import timed
from testbed.heat import target

SOLVERS = {
    "Cholesky": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "LU": {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
    **{name: {"ksp_type": "cg", "ksp_rtol": 1e-8, **pc} for name, pc in multigrids(2).items()},
}


def boundary_dofs(V):
    topology = V.mesh.topology
    return fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))


def forward_runs(domain, steps):
    """The seconds by each solver. The fastest gets two more tries, as timings vary."""
    usable = list(SOLVERS)[2 * (domain.mesh.comm.size > 1) :]  # PETSc's own factors are serial.
    runs = {name: _forward_seconds(domain, steps, name) for name in usable}
    best = min(runs, key=runs.get)
    runs[best] = min(runs[best], *(_forward_seconds(domain, steps, best) for _ in range(2)))
    return runs


def _forward_seconds(domain, steps, solver):
    """Two matrices are assembled and one is factored. A step is then one product and one solve."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, rate = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain.mesh, float(steps))
    step = (rate * y * v + ufl.inner(ufl.grad(y), ufl.grad(v))) * domain.dx
    forms, bcs = fem.form([step, y * v * domain.dx]), [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    source = target(V).x.petsc_vec.copy()
    ksp = PETSc.KSP().create(domain.mesh.comm)
    ksp.setOptionsPrefix(f"forward_{solver}_")
    for key, value in {"ksp_type": "preonly", **SOLVERS[solver]}.items():
        PETSc.Options(ksp.getOptionsPrefix())[key] = value

    def run():
        A, M = (
            petsc.assemble_matrix(form, bcs, diag) for form, diag in zip(forms, (1, 0), strict=True)
        )
        A.assemble()
        M.assemble()
        ksp.setOperators(A)
        ksp.setFromOptions()
        state, load = A.createVecs()
        for k in range(1, steps + 1):
            state.axpby(np.sin(np.pi * k / steps), steps, source)
            M.mult(state, load)
            ksp.solve(load, state)
        assert ksp.getConvergedReason() > 0

    return timed(run)[1]
