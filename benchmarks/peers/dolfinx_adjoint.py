"""dolfinx-adjoint's taped gradients, with SciPy's L-BFGS-B.

L-BFGS-B knows only the Euclidean norm, so it works on w = √volume u, and on the objective
divided by α. Its iteration counts then do not grow with the mesh.
"""

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from scipy import optimize

from benchmarks.peers import example, poisson

# L-BFGS-B tests one step's decrease, which for a small α is far less than the error that is left.
OPTIONS = {"ftol": 3e-10, "gtol": 0.0}
# The library assembles the matrix for every solve. It never changes, so the factors are kept.
FACTOR_ONCE = {
    "ksp_type": "preonly",
    "ksp_reuse_preconditioner": True,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": poisson.MINIMUM_FILL,
}


def solve(domain, alpha):
    V, U = example.spaces(domain)
    pyadjoint.set_working_tape(pyadjoint.Tape())
    y, u, z = (dolfinx_adjoint.Function(space) for space in (V, U, V))
    z.x.array[:] = example.target(V).x.array
    v = ufl.TestFunction(V)
    equation = dolfinx_adjoint.LinearProblem(
        ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * domain.dx,
        u * v * domain.dx,
        u=y,
        bcs=[fem.dirichletbc(0.0, example.boundary_dofs(V), V)],
        petsc_options=FACTOR_ONCE,
        adjoint_petsc_options=FACTOR_ONCE,
    )
    equation.solve()
    objective = dolfinx_adjoint.assemble_scalar(((y - z) ** 2 + alpha * u**2) / 2 * domain.dx)
    reduced = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(u))
    roots = np.sqrt(fem.assemble_vector(fem.form(ufl.TestFunction(U) * domain.dx)).array)
    trial = dolfinx_adjoint.Function(U)

    def objective_and_gradient(w):
        trial.x.array[:] = w / roots
        return float(reduced(trial)) / alpha, reduced.derivative().x.array / roots / alpha

    found = optimize.minimize(
        objective_and_gradient,
        np.zeros_like(roots),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-np.inf, 0.0),
        options=OPTIONS,
    )
    if not found.success:
        raise RuntimeError(f"L-BFGS-B stopped with {found.message}")
    return found.x / roots, found.nit
