"""PETSc TAO's bounded Newton trust-region method, BNTR, on the reduced problem.

The unknown is w = √volume u, whose Euclidean norm is the L2 norm of u, and the objective is
divided by α. The Hessian is then the identity plus a compact operator, so CG needs no
preconditioner and its counts do not grow with the mesh.
"""

from functools import partial

import numpy as np
from petsc4py import PETSc

from benchmarks.peers import example, poisson

# The objective is α-convex, so this leaves it at most ½ GRADIENT_TOLERANCE² above its minimum.
GRADIENT_TOLERANCE = 3e-5
# For multigrid. Rough Hessian products slow Newton's method down, but do not move its limit.
STATE_TOLERANCE, HESSIAN_TOLERANCE = 1e-6, 1e-2
OPTIONS = {
    "tao_bnk_pc_type": "none",
    "tao_bnk_ksp_rtol": 1e-2,
    # The default, 1e-3, is wide beside the entries of w, which shrink with the cells.
    "tao_bnk_as_tol": 1e-8,
    # The quadratic model is exact, so no solves are spent on finding a first radius.
    "tao_bnk_init_type": "constant",
    "tao_trust0": 1e6,
}


class Reduced:
    """The objective as a function of w alone, with TAO's callbacks."""

    def __init__(self, matrices, alpha, solve_poisson):
        self.matrices, self.alpha, self.solve_poisson = matrices, alpha, solve_poisson
        self.roots = np.sqrt(matrices.volumes)
        self.coupling = matrices.coupling.copy()
        self.coupling.data /= self.roots[self.coupling.indices]
        self.state = self.adjoint = None

    def objective_and_gradient(self, _, point, gradient):
        w, mass, load = point.array_r, self.matrices.mass, self.matrices.load
        source = self.coupling @ w
        self.state = self.solve_poisson(source, STATE_TOLERANCE, self.state)
        self.adjoint = self.solve_poisson(mass @ self.state - load, STATE_TOLERANCE, self.adjoint)
        gradient.array[:] = w + self.coupling.T @ self.adjoint / self.alpha
        # The Lagrangian's error is of second order in those of the two solves.
        correction = self.adjoint @ (source - self.matrices.stiffness @ self.state)
        objective = self.matrices.objective(self.alpha, self.state, w / self.roots)
        return (objective + correction) / self.alpha

    def mult(self, _, direction, product):
        """The Hessian's action, under the name that a PETSc shell matrix calls."""
        state = self.solve_poisson(self.coupling @ direction.array_r, HESSIAN_TOLERANCE)
        adjoint = self.solve_poisson(self.matrices.mass @ state, HESSIAN_TOLERANCE)
        product.array[:] = direction.array_r + self.coupling.T @ adjoint / self.alpha


def solve_cholesky(domain, alpha):
    return _solve(domain, alpha, poisson.cholesky)


def solve_mumps(domain, alpha):
    return _solve(domain, alpha, partial(poisson.mumps, dim=domain.mesh.topology.dim))


def solve_multigrid(domain, alpha):
    return _solve(domain, alpha, poisson.multigrid)


def solve_hypre(domain, alpha):
    return _solve(domain, alpha, partial(poisson.hypre, dim=domain.mesh.topology.dim))


def _solve(domain, alpha, poisson_solver):
    matrices, comm = example.assemble(domain), PETSc.COMM_SELF
    reduced = Reduced(matrices, alpha, poisson_solver(matrices.stiffness))
    size = len(matrices.volumes)
    hessian = PETSc.Mat().createPython((size, size), reduced, comm)
    hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    hessian.setUp()
    point, lower, upper = (
        PETSc.Vec().createWithArray(np.full(size, value), comm=comm)
        for value in (0.0, PETSc.NINFINITY, 0.0)
    )
    tao = PETSc.TAO().create(comm)
    tao.setType("bntr")
    tao.setObjectiveGradient(reduced.objective_and_gradient, point.duplicate())
    tao.setHessian(lambda *_: None, hessian)
    tao.setVariableBounds(lower, upper)
    tao.setTolerances(gatol=GRADIENT_TOLERANCE / np.sqrt(alpha), grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(1000)
    _configure(tao)
    tao.solve(point)
    if tao.getConvergedReason() <= 0:
        raise RuntimeError(f"TAO stopped with reason {tao.getConvergedReason()}")
    return point.array_r / reduced.roots, tao.getIterationNumber()


def _configure(tao):
    tao.setOptionsPrefix("peer_")
    database = PETSc.Options("peer_")
    for name, value in OPTIONS.items():
        database[name] = value
    tao.setFromOptions()
    for name in OPTIONS:
        del database[name]
