"""The smoothers, and which of them a level gets.

Any `Inverse` can smooth. To add one, write it here and return it from `Smoothing.for_level`.
docs/development.md has an example.

State and adjoint satisfy a system [[A, -D], [H, Aᵀ]], with D from the control and H from the
objective. The coupling by D and H is of lower order, so it matters little on fine levels. These
smooth one field after the other, which needs only factors of A, set up once. From the first
level on which the coupling matters, the unknowns of a node are smoothed collectively.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.factorization.mumps import use_mumps
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.inverses.petsc import PetscPreconditioner
from pdeopt.linalg.inverses.triangular import BlockTriangular
from pdeopt.linalg.memo import Memo
from pdeopt.linalg.multigrid.line_smoother import LineSmoother, upwinded
from pdeopt.linalg.sparse import petsc_indices
from pdeopt.parallel import Array, Mask, count, largest

# Smoothing field by field multiplies the error by the coupling. This much hardly slows the cycle.
_WEAK_COUPLING = 0.05
# A tenth of this leaves some factors unstable, and three times as much costs iterations.
_SHIFT = 0.03


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """How the levels of a cycle are smoothed. All methods are collective.

    Attributes:
        prefix: Of the PETSc options.
        fill, collective_fill: The k of ILU(k), for one field and for several together.
        is_shifted: Whether collective factors are those of the matrix with a larger diagonal.
        patch_nodes: If not zero, patches of up to so many stiff nodes are solved exactly.
        dimension: Of the mesh.
        steps: The number of time steps in each block.
    """

    prefix: str
    fill: int = 0
    collective_fill: int = 0
    is_shifted: bool = False
    patch_nodes: int = 0
    dimension: int = 3
    steps: int = 1
    _memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def __str__(self) -> str:
        if self.steps > 1:
            return "each node's steps are solved together"
        if self.patch_nodes:
            return "stiff patches are factored"
        collective = f", or ILU({self.collective_fill}) where they are coupled"
        return f"ILU({self.fill}){collective * (self.collective_fill != self.fill)}"

    def for_level(self, system: Submatrix, finer: Inverse | None) -> Inverse:
        """The smoother for this matrix, not yet prepared, given that of the next finer level."""
        if self.steps > 1:
            return LineSmoother(self.steps)
        if self.patch_nodes:
            patches = partial(_use_patches, self._stiff_nodes(system), self)
            return PetscPreconditioner("patches", self.prefix, patches, _fill_options(self.fill))
        if len(system.free) == 1:
            return self.incomplete_factors()
        if (finer is None or self.may_lump(finer)) and self._is_weakly_coupled(system):
            return BlockTriangular({(name,): self.incomplete_factors() for name in system.free})
        configure = _use_shifted_ilu if self.is_shifted else _use_ilu
        options = _fill_options(self.collective_fill)
        return PetscPreconditioner("ILU", self.prefix, configure, options, self._memo)

    def may_lump(self, smoother: Inverse) -> bool:
        """Whether the next level may get lumped couplings, since they matter little on this one."""
        return isinstance(smoother, BlockTriangular | LineSmoother)

    def stabilized(self, system: Submatrix) -> Submatrix:
        """The matrix that a level smooths. In time it is upwinded, or the lines would diverge."""
        if self.steps == 1:
            return system
        state, adjoint, *_ = system.free
        operator = system.matrix[state, state]
        changed = self._memo.get(operator, "upwinded", partial(upwinded, operator, self.steps))
        blocks = {(state, state): changed, (adjoint, adjoint): changed.T} if changed else {}
        return replace(system, matrix=BlockMatrix(system.matrix | blocks))

    def incomplete_factors(self) -> Inverse:
        """ILU for one field. All that come from here share the factors of the same matrix."""
        options = _fill_options(self.fill)
        return PetscPreconditioner(f"ILU({self.fill})", self.prefix, _use_ilu, options, self._memo)

    def compliance(self, system: Submatrix, name: str) -> Array:
        """The smoother applied to ones. With anisotropy that far exceeds 1/diagonal."""
        ones = np.ones(len(system.free[name]))
        response = partial(self._smoothed, system, name, ones)
        return np.abs(self._memo.get(system.matrix[name, name], "compliance", response))

    def _smoothed(self, system: Submatrix, name: str, rhs: Array) -> Array:
        (smoother := self.incomplete_factors()).prepare(system.only([name]))
        return smoother.solve(BlockVector({name: rhs}))[name]

    def _is_weakly_coupled(self, system: Submatrix) -> bool:
        """By |S D Sᵀ H 1| with the smoother S ≈ A⁻¹, which is one step of the power method."""
        if len(system.free) > 2:
            return False
        state, adjoint = system.free
        actuation, observation = (
            system.matrix.get(k) for k in ((state, adjoint), (adjoint, state))
        )
        if not (actuation and observation):
            return True
        load = actuation @ self._smoothed(system, adjoint, observation.row_norms)
        return largest(system.comm, self._smoothed(system, state, load)) <= _WEAK_COUPLING

    def _stiff_nodes(self, system: Submatrix) -> Mask:
        """Where H D outweighs A², or else all nodes, since the trouble then lies in A."""
        state, adjoint = (names := list(system.free))[0], names[-1]
        actuation, observation = (
            system.matrix.get(k) for k in ((state, adjoint), (adjoint, state))
        )
        everywhere = np.ones_like(system.free[state])
        if state == adjoint or not (actuation and observation):
            return everywhere
        # An active state bound needs patches even outside the control's region.
        compliance = self.compliance(system, state)
        strongest = largest(system.comm, actuation.row_norms * compliance)
        is_stiff = strongest * observation.row_norms * compliance > 1
        return is_stiff if count(system.comm, is_stiff) else everywhere


def _fill_options(fill: int) -> dict[str, int]:
    """PETSc's options for ILU(fill), on one rank and on several."""
    return {"pc_factor_levels": fill, "sub_pc_factor_levels": fill} if fill else {}


def _use_ilu(ksp: PETSc.KSP) -> None:
    """ILU on each rank's unknowns and two layers of their neighbours.

    It costs as much as a symmetric Gauss-Seidel sweep, but nearly solves along a strong direction
    or a wind, and so smooths anisotropic and convective operators too.
    """
    if ksp.comm.size == 1:
        ksp.pc.setType("ilu")
    else:
        ksp.pc.setType("asm")
        ksp.pc.setASMOverlap(2)


def _use_shifted_ilu(ksp: PETSc.KSP) -> None:
    """ILU of the matrix with a larger diagonal, as in Manteuffel, Math. Comp. 34 (1980).

    Elasticity gives no M-matrix. Coupled to its adjoint by a stiff bound, its incomplete factors
    otherwise meet tiny pivots, whatever their fill.
    """
    matrix = ksp.getOperators()[0]
    shifted, diagonal = matrix.copy(), matrix.getDiagonal()
    diagonal.scale(1 + _SHIFT)
    shifted.setDiagonal(diagonal)
    ksp.setOperators(matrix, shifted)
    _use_ilu(ksp)


def _use_patches(stiff: Mask, smoothing: Smoothing, ksp: PETSc.KSP) -> None:
    """ILU on the soft nodes, then exact solves on overlapping patches of the stiff ones.

    A stiff bound on a gradient is like diffusion along its streamlines alone, which follow no
    mesh. An incomplete factorization does not smooth that, and may even blow up on it.
    """
    matrix, patches = ksp.getOperators()[0], (pc := ksp.pc)
    if count(pc.comm.tompi4py(), ~stiff):
        pc.setType("composite")
        pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        for _ in range(2):
            pc.addCompositePCType("asm")
        for solver in _schwarz(pc.getCompositePC(0), matrix, ~stiff, len(stiff) + 1, overlap=0):
            solver.setType("ilu")
        patches = pc.getCompositePC(1)
    for solver in _schwarz(patches, matrix, stiff, smoothing.patch_nodes, overlap=3):
        use_mumps(solver, smoothing.dimension)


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
