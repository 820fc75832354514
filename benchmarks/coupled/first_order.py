"""Navier-Stokes control by dolfinx-adjoint and L-BFGS-B, on one rank."""

from contextlib import suppress

import pdeopt  # noqa: F401  # isort: skip (It loads MPI, which must come before DOLFINx.)

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy import optimize

from benchmarks.nonconvex.first_order import Record
from problems import flow_control

FACTOR = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = {**FACTOR, "snes_rtol": 1e-9, "snes_atol": 1e-12, "snes_error_if_not_converged": True}


def _conditions(W):
    """The lid and the walls, and the pressure at one corner."""
    lid = fem.Function(W.sub(0).collapse()[0])
    lid.interpolate(lambda x: (16 * (x[0] * (1 - x[0])) ** 2 * np.isclose(x[1], 1), 0 * x[0]))
    facets, zero = exterior_facet_indices(W.mesh.topology), fem.Function(W.sub(1).collapse()[0])
    walls = fem.locate_dofs_topological((W.sub(0), lid.function_space), 1, facets)
    corner = fem.locate_dofs_geometrical(
        (W.sub(1), zero.function_space), lambda x: np.isclose(x[0] + x[1], 0)
    )
    return [fem.dirichletbc(lid, walls, W.sub(0)), fem.dirichletbc(zero, corner, W.sub(1))]


def driven_cavity(domain, goal, limit, reynolds=100.0, alpha=1e-2, max_force=0.5):
    """The seconds and the objective of each evaluation, with the force measured in L²."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    W, U = flow_control.taylor_hood(domain.mesh), fem.functionspace(domain.mesh, ("DG", 0, (2,)))
    flow, force = dolfinx_adjoint.Function(W), dolfinx_adjoint.Function(U)
    objective, equation = flow_control.forms(domain, flow, force, reynolds, alpha)
    problem = dolfinx_adjoint.NonlinearProblem(
        equation, flow, bcs=_conditions(W), petsc_options=NEWTON, adjoint_petsc_options=FACTOR
    )
    problem.solve()
    record = Record(dolfinx_adjoint.assemble_scalar(objective), force, goal, limit)
    roots = fem.assemble_vector(fem.form(sum(ufl.TestFunction(U)) * domain.dx)).array ** 0.5

    def scaled(z):
        value, gradient = record(z / roots)
        return value / alpha, gradient / roots / alpha

    with suppress(StopIteration):
        bounds = optimize.Bounds(-max_force * roots, max_force * roots)
        options = {"ftol": 0.0, "gtol": 0.0, "maxcor": 30}
        optimize.minimize(
            scaled, 0 * roots, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return record.rows
