"""Smoothers for the multigrid cycle."""

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.direct import use_mumps
from pdeopt.linalg.sparse import petsc_indices
from pdeopt.parallel import Mask, count

# Bounds each factorization, so that the cost stays proportional to the number of nodes. The
# factors of a plane mesh, whose nodes have few neighbours, fill in far less.
_PATCH_NODES, _PLANE_PATCH_NODES, _PLANE_NEIGHBOURS = 10_000, 200_000, 10
_OVERLAP = 3


def set_point_smoother(ksp: PETSc.KSP) -> None:
    """One symmetric Gauss-Seidel sweep over the nodes."""
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    ksp.pc.setType("sor")


def set_patch_smoother(ksp: PETSc.KSP, stiff: Mask) -> None:
    """A sweep over the soft nodes, then exact solves on overlapping patches of the stiff ones.

    A strong penalty on a gradient is like diffusion along the streamlines alone. A sweep over
    single nodes does not smooth that, and may even blow up on it.
    """
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    matrix, patches = ksp.getOperators()[0], ksp.pc
    if count(ksp.comm.tompi4py(), ~stiff):
        ksp.pc.setType("composite")
        ksp.pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        for _ in range(2):
            ksp.pc.addCompositePCType("asm")
        for sweep in _schwarz(ksp.pc.getCompositePC(0), matrix, ~stiff, len(stiff) + 1, overlap=0):
            sweep.setType("sor")
        patches = ksp.pc.getCompositePC(1)
    neighbours = matrix.getInfo()["nz_used"] / matrix.getSize()[0] / matrix.getBlockSize()
    size = _PLANE_PATCH_NODES if neighbours < _PLANE_NEIGHBOURS else _PATCH_NODES
    for solver in _schwarz(patches, matrix, stiff, size, _OVERLAP):
        use_mumps(solver)


def _schwarz(
    pc: PETSc.PC, matrix: PETSc.Mat, marked: Mask, size: int, overlap: int
) -> list[PETSc.PC]:
    """Make `pc` a Schwarz method on patches of the marked nodes. Returns the patches' solvers."""
    fields = matrix.getBlockSize()
    # PETSc wants a patch on every rank.
    nodes = np.flatnonzero(marked) if marked.any() else np.arange(min(len(marked), 1))
    nodes += matrix.getOwnershipRange()[0] // fields
    patches = [
        PETSc.IS().createBlock(fields, petsc_indices(patch), comm=PETSc.COMM_SELF)
        for patch in np.array_split(nodes, len(nodes) // size + 1)
    ]
    pc.setType("asm")
    pc.setOperators(matrix)
    pc.setASMLocalSubdomains(len(patches), patches)
    pc.setASMOverlap(overlap)
    pc.setUp()
    return [solver.pc for solver in pc.getASMSubKSP()]
