"""PETSc's solvers for the stiffness matrix.

Each is set up once, and gives a function solve(load, tolerance, guess=None) on arrays. The direct
ones ignore the tolerance and the guess.
"""

import numpy as np
from petsc4py import PETSc

from benchmarks.multigrid import configure, multigrids

MUMPS_ORDERING, MINIMUM_FILL, METIS = 7, 2, 5


def cholesky(stiffness):
    """PETSc's own factors: slower to compute than those of MUMPS, but in 2D quicker to apply."""
    ksp = _solver(stiffness, "preonly", "cholesky")
    ksp.pc.setFactorOrdering("nd")
    return _on_arrays(ksp)


def mumps(stiffness, dim):
    """Cholesky factors by MUMPS. Only in 3D does METIS save more time than it takes."""
    ksp = _solver(stiffness, "preonly", "cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(MUMPS_ORDERING, METIS if dim == 3 else MINIMUM_FILL)
    return _on_arrays(ksp)


def multigrid(stiffness):
    """CG with GAMG, as in the forward solve F."""
    return _on_arrays(_solver(stiffness, "cg", "gamg"))


def hypre(stiffness, dim):
    """CG with hypre's BoomerAMG, as in the forward solve F."""
    ksp = _solver(stiffness, "cg", "hypre")
    configure(ksp.pc, f"peer_hypre_{dim}d", multigrids(dim)["hypre"])
    return _on_arrays(ksp)


def _solver(stiffness, method, preconditioner):
    csr = (stiffness.indptr, stiffness.indices, stiffness.data)
    matrix = PETSc.Mat().createAIJ(stiffness.shape, csr=csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.pc.setType(preconditioner)
    ksp.setErrorIfNotConverged(True)
    return ksp


def _on_arrays(ksp):
    unknown, known = ksp.getOperators()[0].createVecs()

    def solve(load, tolerance, guess=None):
        known.array[:] = load
        warm = guess is not None and ksp.getType() != "preonly" and bool(np.any(load))
        if warm:
            unknown.array[:] = guess
        ksp.setInitialGuessNonzero(warm)
        ksp.setTolerances(rtol=tolerance)
        ksp.solve(known, unknown)
        return unknown.array_r.copy()

    return solve
