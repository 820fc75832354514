"""The forward solves that are the unit of cost of Stokes control."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc
from ufl import div, grad, inner

from benchmarks.multigrid import multigrids
from benchmarks.timing import timed
from problems.flow_control import taylor_hood
from testbed.stokes import swirl

FACTORS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_24": 1,
}
BLOCKS = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "sor",
}


def iterative_solvers(dim):
    """MINRES with each multigrid for the velocity, by name."""
    return {
        name: BLOCKS | {f"fieldsplit_0_{key}": value for key, value in options.items()}
        for name, options in multigrids(dim).items()
    }


def forward_seconds(domain, options):
    """DOLFINx assembles the system and PETSc solves it, as in DOLFINx's own demo."""
    mesh, dx = domain.mesh, domain.dx
    V, Q = (fem.functionspace(mesh, e) for e in taylor_hood(mesh).ufl_element().sub_elements)
    (w, v), (p, q) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (V, Q))
    a = fem.form([[inner(grad(w), grad(v)) * dx, -p * div(v) * dx], [-q * div(w) * dx, None]])
    mass, load = fem.form(p * q * dx), fem.form(inner(swirl(mesh), v) * dx)
    walls = fem.locate_dofs_topological(
        V, mesh.topology.dim - 1, exterior_facet_indices(mesh.topology)
    )
    bcs = [fem.dirichletbc(np.zeros(mesh.geometry.dim), walls, V)]

    def solve():
        A, force = petsc.assemble_matrix(a, bcs, kind="nest"), petsc.assemble_vector(load)
        A.assemble()
        force.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(force, bcs)
        ksp, rows = PETSc.KSP().create(mesh.comm), A.getNestISs()[0]
        ksp.setOptionsPrefix(f"unit_{options['ksp_type']}_")
        for key, value in options.items():
            PETSc.Options(ksp.getOptionsPrefix())[key] = value
        if options is not FACTORS:
            M = petsc.assemble_matrix(mass)
            M.assemble()
            ksp.setOperators(
                A,
                PETSc.Mat().createNest(
                    [[A.getNestSubMatrix(0, 0), None], [None, M]], comm=mesh.comm
                ),
            )
        else:
            ksp.setOperators(A.convert("aij", PETSc.Mat()))
        ksp.setFromOptions()
        if options is not FACTORS:
            ksp.pc.setFieldSplitIS(("0", rows[0]), ("1", rows[1]))
        b = PETSc.Vec().createMPI(A.getSizes()[0], comm=mesh.comm)
        b.array_w[: force.getLocalSize()] = force.array_r
        ksp.solve(b, b.duplicate())
        assert ksp.getConvergedReason() > 0

    return timed(solve)[1]
