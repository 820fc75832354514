"""The peers that need only gradients: dolfinx-adjoint with L-BFGS-B, and with moving asymptotes.

Each returns the seconds and the objective of every evaluation, and stops at a goal or a time limit.
They run on one rank.
"""

import time
from contextlib import suppress

import pdeopt  # noqa: F401  # isort: skip (It loads MPI, which must come before DOLFINx.)

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary
from scipy import optimize
from ufl import grad, inner

from benchmarks.nonconvex import conductivity
from benchmarks.peers.dolfinx_adjoint import FACTOR_ONCE
from problems import heat_sink

FACTOR = {**FACTOR_ONCE, "ksp_reuse_preconditioner": False}
_PROBLEMS = []


class Record:
    """A reduced functional that notes its values, and raises `StopIteration` when it is done."""

    def __init__(self, objective, control, goal, limit):
        self._reduced = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(control))
        self._trial = dolfinx_adjoint.Function(control.function_space)
        self._goal, self._limit, self._began, self.rows = goal, limit, time.perf_counter(), []

    def __call__(self, values):
        self._trial.x.array[:] = values
        objective = float(self._reduced(self._trial))
        self.rows.append((time.perf_counter() - self._began, objective))
        if objective <= self._goal or self.rows[-1][0] > self._limit:
            raise StopIteration
        return objective, self._reduced.derivative().x.array.copy()


def _solve(a, L, solution, bcs, options):
    """The tape needs the problem to stay alive."""
    problem = dolfinx_adjoint.LinearProblem(
        a, L, u=solution, bcs=bcs, petsc_options=options, adjoint_petsc_options=options
    )
    problem.solve()
    _PROBLEMS.append(problem)


def _zero_on(V, facets):
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)]


def log_conductivity(domain, goal, limit, *, in_cost_norm=False):
    """L-BFGS-B in the L² norm, as is usual, or in that of the H¹ cost, as an expert would."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    pyadjoint.set_working_tape(pyadjoint.Tape())
    y, u = dolfinx_adjoint.Function(V), dolfinx_adjoint.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    objective, a, L = conductivity.forms(domain, y, u, w)
    _solve(a, L, y, _zero_on(V, exterior_facet_indices(domain.mesh.topology)), FACTOR)
    record = Record(dolfinx_adjoint.assemble_scalar(objective), u, goal, limit)
    root = scipy.sparse.diags_array(fem.assemble_vector(fem.form(v * domain.dx)).array ** -0.5)
    forward = backward = root.dot
    if in_cost_norm:
        form = fem.form((inner(grad(w), grad(v)) + w * v) * domain.dx)
        forward, backward = _inverse_root(fem.assemble_matrix(form).to_scipy().tocsc())

    def scaled(z):
        value, gradient = record(forward(z))
        return value / goal, backward(gradient) / goal

    with suppress(StopIteration):
        options = {"ftol": 0.0, "gtol": 0.0, "maxcor": 30}
        optimize.minimize(scaled, 0 * u.x.array, jac=True, method="L-BFGS-B", options=options)
    return record.rows


def _inverse_root(matrix):
    """The actions of C⁻ᵀ and C⁻¹, for the Cholesky factor C."""
    plain = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **plain)
    root = (factors.L @ scipy.sparse.diags_array(factors.U.diagonal() ** 0.5))[factors.perm_r]
    return lambda z: factors.solve(root @ z), lambda g: root.T @ factors.solve(g)


def heat_sink_by_asymptotes(domain, goal, limit, volume=0.4, radius=0.015):
    """Svanberg's method, Int. J. Numer. Methods Eng. 24 (1987), with his usual parameters."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    pyadjoint.set_working_tape(pyadjoint.Tape())
    design, density, T = (dolfinx_adjoint.Function(V) for _ in range(3))
    w, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), domain.lumped_dx
    design.x.array[:] = volume
    smoothing = radius**2 * inner(grad(w), grad(v)) * domain.dx + w * v * dx
    _solve(smoothing, design * v * dx, density, [], FACTOR_ONCE)
    sink = _zero_on(V, locate_entities_boundary(domain.mesh, 1, heat_sink.sink))
    _solve((0.01 + 0.99 * density**3) * inner(grad(w), grad(v)) * dx, v * dx, T, sink, FACTOR)
    record = Record(dolfinx_adjoint.assemble_scalar(T * dx), design, goal, limit)
    mass = fem.assemble_vector(fem.form(v * dx)).array
    x, change, spread = design.x.array.copy(), 0 * mass, 0.5 + 0 * mass
    with suppress(StopIteration):
        while True:
            # The objective falls with every density, so only its lower asymptote counts.
            pull = np.maximum(-record(x)[1], 1e-300) / mass
            least, most = np.maximum(x - 0.9 * spread, 0.0), np.minimum(x + 0.9 * spread, 1.0)

            def minimum(log_price, x=x, spread=spread, pull=pull, least=least, most=most):
                return np.clip(x - spread + spread * np.sqrt(pull / np.exp(log_price)), least, most)

            step = minimum(optimize.brentq(lambda p: mass @ minimum(p) - volume, -40, 40)) - x
            factors = np.select([step * change > 0, step * change < 0], [1.2, 0.7], 1.0)
            x, change, spread = x + step, step, np.clip(factors * spread, 0.01, 10.0)
    return record.rows
