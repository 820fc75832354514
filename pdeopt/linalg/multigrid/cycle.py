"""The V-cycle, with Galerkin coarse matrices.

State and adjoint satisfy a system [[A, -D], [H, Aᵀ]], with D from the control and H from the
objective. The coupling by D and H is of lower order, so it matters little on fine levels. These
smooth one field after the other, which needs only a smoother for A, set up once. From the first
level on which the coupling matters, the unknowns of a node are smoothed collectively.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.gathering import is_worth_gathering, use_gathered
from pdeopt.linalg.multigrid.coarsening import Hierarchy, prolongations_for, regularized
from pdeopt.linalg.multigrid.interleaved import interleaved, interleaved_copies
from pdeopt.linalg.multigrid.smoothers import (
    Smoother,
    fill_options,
    shifted,
    use_incomplete_factorization,
    use_patches,
)
from pdeopt.linalg.mumps import Factorization, use_mumps
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.solver import Preconditioner
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Array, Mask, count, largest

type Blocks = Mapping[tuple[int, int], Sparse]
type Cycle = Callable[[Sequence[Array]], list[Array]]

# Smoothing field by field multiplies the error by the coupling. This much hardly slows the cycle.
_WEAK_COUPLING = 0.05
# Coarse functions cut off at fixed nodes may be linearly dependent. This keeps them solvable.
_COARSEST_SHIFT = 1e-10
# A bound on a gradient puts diffusion along its streamlines alone into H. These follow no mesh,
# so the incomplete factors need this much fill, by dimension, to solve along them.
_STREAMLINE_FILL = {1: 0, 2: 5, 3: 0}


class Multigrid:
    """A cycle for one elliptic field, or for two that are coupled. All methods are collective.

    Args:
        fields: For each field, the block of its elliptic equation and its own block. All have the
            same free unknowns.
        prefix: Of the PETSc options.
        has_pressure: Whether a pressure bears the changes of volume. The operator is then as
            benign as a Laplacian, and its factors need no fill.
    """

    def __init__(
        self,
        fields: Sequence[tuple[str, str]],
        hierarchy: Hierarchy,
        prefix: str,
        *,
        has_pressure: bool = False,
    ) -> None:
        self.rows, self.columns = zip(*fields, strict=True)
        self.hierarchy, self._prefix = hierarchy, prefix
        self._prolongations: list[Sparse] | None = None
        self._free: Mask | None = None
        self._is_system = hierarchy.components > 1
        # Without fill, the factors of an elasticity matrix amplify some errors.
        self._fill = int(self._is_system and not has_pressure)
        # What depends on one matrix alone is kept for as long as that matrix lives.
        self._masked: WeakKeyDictionary[Sparse, Sparse] = WeakKeyDictionary()
        self._coarsened: WeakKeyDictionary[Sparse, Sparse] = WeakKeyDictionary()
        self._smoothers: WeakKeyDictionary[Sparse, Smoother] = WeakKeyDictionary()
        self._transfers: WeakKeyDictionary[Sparse, PETSc.Mat] = WeakKeyDictionary()

    def coupling(self, matrix: BlockMatrix, free: Masks) -> tuple[Array, Array]:
        """At each unknown, how strongly each field acts on the other: about D/A and H/A."""
        blocks = self._blocks(matrix, free)
        if (0, 1) not in blocks or (1, 0) not in blocks:
            return (np.zeros(blocks[0, 0].local_shape[0]),) * 2
        compliance = np.abs(self._smoother(blocks[0, 0]).response)
        return blocks[0, 1].row_norms * compliance, blocks[1, 0].row_norms * compliance

    def cycle(self, matrix: BlockMatrix, free: Masks, stiff: Mask | None) -> Preconditioner:
        """The cycle for this matrix. If given, the `stiff` unknowns are solved for on patches."""
        cycle, mask = self._cycle_from(0, self._blocks(matrix, free), stiff), free[self.columns[0]]

        def precondition(rhs: BlockVector) -> BlockVector:
            solution = cycle([rhs[row] * mask for row in self.rows])
            return BlockVector(zip(self.columns, solution, strict=True))

        return precondition

    def _blocks(self, matrix: BlockMatrix, free: Masks) -> Blocks:
        """The blocks by field, with empty rows at the fixed unknowns."""
        operator, mask = matrix[self.rows[0], self.columns[0]], free[self.columns[0]]
        if self._free is None or count(operator.comm, mask != self._free):
            if self._prolongations is None:
                masked = operator.scaled(mask, mask)
                nodal, algebraic = prolongations_for(masked, self.hierarchy, self._prefix)
                self._prolongations, self._nodal_levels = [*nodal, *algebraic], len(nodal)
                self._onto_finest = self._prolongations[:1]
            self._prolongations[:1] = [finest.scaled(mask) for finest in self._onto_finest]
            self._free = mask
            self._masked.clear()
        blocks = {}
        for (a, row), (b, column) in product(enumerate(self.rows), enumerate(self.columns)):
            if block := matrix.get((row, column)):
                if block not in self._masked:
                    self._masked[block] = block.scaled(mask)
                blocks[a, b] = self._masked[block]
        return blocks

    def _cycle_from(self, level: int, blocks: Blocks, stiff: Mask | None) -> Cycle:
        assert self._prolongations is not None
        prolongations, comm = self._prolongations[level:], blocks[0, 0].comm
        may_split = len(self.rows) > 1 and prolongations and stiff is None
        if not may_split or largest(comm, self._coupling(blocks)) > _WEAK_COUPLING:
            return self._collective_cycle(blocks, prolongations, stiff)
        smoothers = [self._smoother(blocks[a, a]) for a in range(len(self.rows))]
        coarse = self._galerkin(blocks, prolongations[0], lump=level < self._nodal_levels)
        below = self._cycle_from(level + 1, coarse, None)
        return _FieldByField(blocks, smoothers, prolongations[0], below)

    def _coupling(self, blocks: Blocks) -> Array:
        """|S D Sᵀ H 1| with the smoother S ≈ A⁻¹, which is one step of the power method."""
        values = np.ones(blocks[0, 0].local_shape[0])
        if (0, 1) not in blocks or (1, 0) not in blocks:
            return 0 * values
        adjoint = self._smoother(blocks[1, 1])(blocks[1, 0].row_norms)
        return np.abs(self._smoother(blocks[0, 0])(blocks[0, 1] @ adjoint))

    def _smoother(self, operator: Sparse) -> Smoother:
        if operator not in self._smoothers:
            self._smoothers[operator] = Smoother(
                regularized(operator), self._fill, f"{self._prefix}mg_levels_"
            )
        return self._smoothers[operator]

    def _galerkin(self, blocks: Blocks, prolongation: Sparse, *, lump: bool = False) -> Blocks:
        """PᵀAP for each block. With `lump`, a diagonal coupling stays diagonal, by its row sums."""
        coarse: dict[tuple[int, int], Sparse] = {}
        for (a, b), block in blocks.items():
            if lump and a != b and isinstance(block, Diagonal):
                coarse[a, b] = Diagonal(block.comm, prolongation.transposed_times(block.diagonal))
                continue
            if block not in self._coarsened:
                self._coarsened[block] = block.galerkin(prolongation)
            coarse[a, b] = self._coarsened[block]
        return coarse

    def _collective_fill(self, blocks: Blocks) -> int:
        if (1, 0) in blocks and blocks[1, 0].is_like_stiffness():
            return max(self._fill, _STREAMLINE_FILL[self.hierarchy.dimension])
        return self._fill

    def _collective_cycle(
        self, blocks: Blocks, prolongations: Sequence[Sparse], stiff: Mask | None
    ) -> Cycle:
        fields, coarsest = len(self.rows), len(prolongations)
        options = fill_options(self._collective_fill(blocks) if stiff is None else self._fill)
        pc = PETSc.PC().create(blocks[0, 0].mat.comm)
        pc.setOptionsPrefix(self._prefix)
        pc.setType("mg")
        pc.setMGLevels(coarsest + 1)
        for depth in range(coarsest + 1):
            shift = _COARSEST_SHIFT if depth == coarsest else 0.0
            distinct = dict.fromkeys(blocks[a, a] for a in range(fields))
            operators = {block: regularized(block, shift) for block in distinct}
            diagonal = {(a, a): operators[blocks[a, a]] for a in range(fields)}
            matrix = interleaved({**blocks, **diagonal}, fields)
            if depth == 0:
                pc.setOperators(matrix)
            ksp = pc.getMGSmoother(coarsest - depth)
            ksp.setOperators(matrix)
            if depth == coarsest:
                self._factor_coarsest(ksp, matrix)
                break
            prolongation = prolongations[depth]
            if prolongation not in self._transfers:
                self._transfers[prolongation] = interleaved_copies(prolongation, fields)
            pc.setMGInterpolation(coarsest - depth, self._transfers[prolongation])
            ksp.setType("richardson")
            ksp.setTolerances(max_it=1)
            if stiff is None:
                if self._is_system and fields > 1:
                    ksp.setOperators(matrix, shifted(matrix))
                use_incomplete_factorization(ksp.pc)
            else:
                use_patches(ksp.pc, stiff, self.hierarchy.dimension)
                stiff = prolongation.transposed_times(stiff.astype(float)) != 0
            blocks = self._galerkin(blocks, prolongation)
        with petsc_options(f"{self._prefix}mg_levels_", options, override=False):
            pc.setFromOptions()
            pc.setUp()
        x, b = pc.getOperators()[0].createVecs()

        def cycle(rhs: Sequence[Array]) -> list[Array]:
            for a, part in enumerate(rhs):
                b.array_w[a::fields] = part
            pc.apply(b, x)
            return [x.array_r[a::fields].copy() for a in range(fields)]

        return cycle

    def _factor_coarsest(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        ksp.setType("preonly")
        prefix, dimension = f"{self._prefix}mg_coarse_", self.hierarchy.dimension
        if is_worth_gathering(matrix.comm, matrix.getSize()[0]):
            plain = {"configurable": False, "is_elliptic": False, "is_reused": False}
            use_gathered(ksp.pc, matrix, Factorization(prefix, dimension, **plain))
        else:
            use_mumps(ksp.pc, dimension)


class _FieldByField:
    """A level whose smoother is a block Gauss-Seidel sweep over the fields."""

    def __init__(
        self, blocks: Blocks, smoothers: Sequence[Smoother], prolongation: Sparse, below: Cycle
    ) -> None:
        self._blocks, self._smoothers = blocks, smoothers
        self._prolongation, self._below = prolongation, below

    def __call__(self, rhs: Sequence[Array]) -> list[Array]:
        x: list[Array] = []
        for a, smoother in enumerate(self._smoothers):
            x.append(smoother(self._residual(a, rhs, x)))
        residuals = (self._residual(a, rhs, x) for a in range(len(x)))
        corrections = self._below([self._prolongation.transposed_times(r) for r in residuals])
        for part, correction in zip(x, corrections, strict=True):
            part += self._prolongation @ correction
        for a, smoother in enumerate(self._smoothers):
            x[a] += smoother(self._residual(a, rhs, x))
        return x

    def _residual(self, a: int, rhs: Sequence[Array], x: Sequence[Array]) -> Array:
        """Of one field's equation. The fields that x lacks so far are zero."""
        residual = rhs[a]
        for b, part in enumerate(x):
            if (a, b) in self._blocks:
                residual = residual - self._blocks[a, b] @ part
        return residual
