"""The same problem by dolfinx-adjoint and L-BFGS-B, on one rank.

It is set up as in `benchmarks/peers/dolfinx_adjoint.py`: the step's matrix is factored once, and
the control is scaled to its L² norm.
"""

import time
from contextlib import suppress

import pdeopt  # noqa: F401  # isort: skip (It loads MPI, which must come before DOLFINx.)

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from scipy import optimize

from benchmarks.peers.dolfinx_adjoint import FACTOR_ONCE
from benchmarks.time.forward import boundary_dofs
from testbed import heat


def _taped(V, dx, alpha, steps):
    """The reduced functional, and the solver that its tape refers to."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    y, earlier, u = (dolfinx_adjoint.Function(V) for _ in range(3))
    controls = [dolfinx_adjoint.Function(V) for _ in range(steps)]
    w, v, z, objective = ufl.TrialFunction(V), ufl.TestFunction(V), heat.target(V), 0.0
    step = dolfinx_adjoint.LinearProblem(
        (steps * w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * dx,
        (steps * earlier + u) * v * dx,
        u=y,
        bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)],
        petsc_options=FACTOR_ONCE,
        adjoint_petsc_options=FACTOR_ONCE,
    )
    for k, control in enumerate(controls, start=1):
        dolfinx_adjoint.assign(control, u)
        step.solve()
        wanted = dolfinx_adjoint.Function(V)
        wanted.x.array[:] = np.sin(np.pi * k / steps) * z.x.array
        objective += dolfinx_adjoint.assemble_scalar(((y - wanted) ** 2 + alpha * u**2) * dx)
        dolfinx_adjoint.assign(y, earlier)
    variables = list(map(pyadjoint.Control, controls))
    return pyadjoint.ReducedFunctional(objective / (2 * steps), variables), step


def evaluations(domain, alpha, steps, goal, limit):
    """The seconds and the objective of each, until the goal or the limit on the seconds.

    The clock leaves out the taping and the set-up of L-BFGS-B.
    """
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    reduced, _solver = _taped(V, domain.dx, alpha, steps)
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(V) * domain.dx)).array
    roots, trials = np.sqrt(volumes / steps), [dolfinx_adjoint.Function(V) for _ in range(steps)]
    rows, began = [], None

    def objective_and_gradient(scaled):
        nonlocal began
        began = began or time.perf_counter()
        for trial, values in zip(trials, scaled.reshape(steps, -1), strict=True):
            trial.x.array[:] = values / roots
        value = float(reduced(trials))
        rows.append((time.perf_counter() - began, value))
        if value <= goal or rows[-1][0] > limit:
            raise StopIteration
        gradient = np.concatenate([part.x.array / roots for part in reduced.derivative()])
        return value / alpha, gradient / alpha

    with suppress(StopIteration), pyadjoint.stop_annotating():
        optimize.minimize(
            objective_and_gradient,
            np.zeros(steps * len(roots)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(-np.inf, 0.0),
            options={"ftol": 0.0, "gtol": 0.0},
        )
    return rows
