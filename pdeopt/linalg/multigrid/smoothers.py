"""Smoothers for the multigrid cycle."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.mumps import use_mumps
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.sparse import Sparse, petsc_indices
from pdeopt.parallel import Array, Mask, count

# Bounds each factorization, so that the cost stays proportional to the number of nodes. The
# factors of a plane mesh fill in far less.
_PATCH_NODES, _PLANE_PATCH_NODES = 10_000, 200_000
_OVERLAP, _PATCH_OVERLAP = 2, 3
# A tenth of this leaves some factors unstable, and three times as much costs iterations.
_SHIFT = 0.03


class Smoother:
    """An approximate inverse of one field's operator, by ILU(fill). All methods are collective."""

    def __init__(self, operator: Sparse, fill: int, prefix: str) -> None:
        self._x, self._b = operator.mat.createVecs()
        self._pc = PETSc.PC().create(operator.mat.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(operator.mat)
        use_incomplete_factorization(self._pc)
        with petsc_options(prefix, fill_options(fill), override=False):
            self._pc.setFromOptions()
            self._pc.setUp()

    def __call__(self, rhs: Array) -> Array:
        """Apply it."""
        self._b.array_w[:] = rhs
        self._pc.apply(self._b, self._x)
        return np.array(self._x.array_r)

    @cached_property
    def response(self) -> Array:
        """The smoother applied to ones. With strong anisotropy it far exceeds 1/diagonal."""
        return self(np.ones(self._b.getLocalSize()))


def fill_options(fill: int) -> dict[str, int]:
    """PETSc's options for ILU(fill), on one rank and on several."""
    return {"pc_factor_levels": fill, "sub_pc_factor_levels": fill} if fill else {}


def shifted(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix with a larger diagonal, as in Manteuffel, Math. Comp. 34 (1980).

    Elasticity gives no M-matrix. Coupled to its adjoint by a stiff bound, its incomplete factors
    otherwise meet tiny pivots, whatever their fill.
    """
    copy, diagonal = matrix.copy(), matrix.getDiagonal()
    diagonal.scale(1 + _SHIFT)
    copy.setDiagonal(diagonal)
    return copy


def use_incomplete_factorization(pc: PETSc.PC) -> None:
    """ILU on each rank's unknowns and their neighbours.

    It costs as much as a symmetric Gauss-Seidel sweep, but nearly solves along a strong direction
    or a wind, and so smooths anisotropic and convective operators too.
    """
    if pc.comm.size == 1:
        pc.setType("ilu")
    else:
        pc.setType("asm")
        pc.setASMOverlap(_OVERLAP)


def use_patches(pc: PETSc.PC, stiff: Mask, dimension: int) -> None:
    """ILU(0) on the soft nodes, then exact solves on overlapping patches of the stiff ones.

    A stiff bound on a gradient is like diffusion along its streamlines alone, which follow no
    mesh. An incomplete factorization does not smooth that, and may even blow up on it.
    """
    matrix, patches = pc.getOperators()[0], pc
    if count(pc.comm.tompi4py(), ~stiff):
        pc.setType("composite")
        pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        for _ in range(2):
            pc.addCompositePCType("asm")
        for solver in _schwarz(pc.getCompositePC(0), matrix, ~stiff, len(stiff) + 1, overlap=0):
            solver.setType("ilu")
        patches = pc.getCompositePC(1)
    size = _PLANE_PATCH_NODES if dimension < 3 else _PATCH_NODES
    for solver in _schwarz(patches, matrix, stiff, size, _PATCH_OVERLAP):
        use_mumps(solver, dimension)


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
