"""Smoothers for the multigrid cycle."""

import numpy as np
from pdeopt.linalg.sparse import petsc_indices
from pdeopt.parallel import Mask, count
from petsc4py import PETSc

# Bounds each factorization, so that the cost stays proportional to the number of nodes.
_PATCH_NODES = 10_000
_OVERLAP = 3


def set_point_smoother(ksp: PETSc.KSP) -> None:
    """One symmetric Gauss-Seidel sweep over the nodes."""
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    ksp.pc.setType("sor")


def set_patch_smoother(ksp: PETSc.KSP, stiff: Mask) -> None:
    """Exact solves on overlapping patches of the stiff nodes, after a sweep over all nodes.

    A strong penalty on a gradient is like diffusion along the streamlines alone, which no sweep
    over single nodes smooths.
    """
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    matrix = ksp.getOperators()[0]
    if count(ksp.comm.tompi4py(), ~stiff):
        ksp.pc.setType("composite")
        ksp.pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        ksp.pc.addCompositePCType("sor")
        ksp.pc.addCompositePCType("asm")
        schwarz = ksp.pc.getCompositePC(1)
        schwarz.setOperators(matrix)
    else:
        schwarz = ksp.pc
        schwarz.setType("asm")

    fields = matrix.getBlockSize()
    # PETSc wants a patch on every rank.
    nodes = np.flatnonzero(stiff) if stiff.any() else np.arange(min(len(stiff), 1))
    nodes += matrix.getOwnershipRange()[0] // fields
    patches = [
        PETSc.IS().createBlock(fields, petsc_indices(patch), comm=PETSc.COMM_SELF)
        for patch in np.array_split(nodes, len(nodes) // _PATCH_NODES + 1)
    ]
    schwarz.setASMLocalSubdomains(len(patches), patches)
    schwarz.setASMOverlap(_OVERLAP)
    schwarz.setUp()
    for solver in schwarz.getASMSubKSP():
        solver.pc.setType("lu")
        solver.pc.setFactorSolverType("mumps")
