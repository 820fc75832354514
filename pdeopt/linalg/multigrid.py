"""One multigrid cycle for fields that share their nodes, such as state and adjoint."""

from collections.abc import Iterable, Sequence
from itertools import product, zip_longest

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.direct import use_mumps
from pdeopt.linalg.interleaved import Field, Interleaved, interleave_copies
from pdeopt.linalg.options import petsc_options
from pdeopt.linalg.smoothers import set_patch_smoother, set_point_smoother
from pdeopt.linalg.solver import LinearSolveError
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import Mask, count, largest, mean

_COARSEST_NODES = 1500
# A level that keeps more than this share of the nodes, as in adaptive refinement, is passed over.
_SHRINKAGE = 0.55
# Coarse functions cut off at fixed nodes may be linearly dependent. This keeps them solvable.
_COARSEST_SHIFT = 1e-10


class Multigrid:
    """A V-cycle with Galerkin coarse matrices that smooths all fields of a node together.

    Args:
        fields: For each field, the block of its elliptic equation and its own block.
        geometric: Prolongations of one field, the finest first. Algebraic ones continue them.
        components: The number of consecutive unknowns of a field that belong to one point.
        prefix: Of the PETSc options.
    """

    def __init__(
        self,
        fields: Sequence[tuple[str, str]],
        geometric: Iterable[Sparse],
        components: int,
        prefix: str,
    ) -> None:
        self.rows, self.columns = zip(*fields, strict=True)
        self._geometric = geometric
        self._components = components
        self._prefix = prefix
        self._levels: list[Interleaved] = []
        self._blocks = BlockMatrix()
        self._free: Masks = {}

    def update(self, matrix: BlockMatrix, free: Masks, *, patches: bool) -> None:
        """Set up for a new matrix. Only the blocks that changed are coarsened again."""
        if not self._levels:
            self._build_hierarchy(matrix, free)
        vars(self).pop("_pc", None)  # The old cycle's memory is needed.
        comm = matrix[self.rows[0], self.columns[0]].comm
        same_free = bool(self._free) and not any(
            count(comm, free[name] != self._free[name]) for name in self.columns
        )
        changed: dict[Field, tuple[int, bool]] = {}
        blocks: dict[tuple[int, bool], Sparse] = {}
        for (a, row), (b, column) in product(enumerate(self.rows), enumerate(self.columns)):
            block = matrix.get((row, column))
            if same_free and block is self._blocks.get((row, column)):
                continue
            # The operators of state and adjoint are often one symmetric matrix.
            key = changed[a, b] = (id(block), a == b)
            if key not in blocks:
                block = block or Diagonal(comm, np.zeros(len(free[row])))
                blocks[key] = block.scaled(free[row], free[column])
        for level, prolongation in zip_longest(self._levels, self._prolongations):
            shift = 0.0 if prolongation else _COARSEST_SHIFT
            rows = {key: block.rows() for key, block in blocks.items()}
            for key in (key for key in blocks if key[1]):  # An equation for every node.
                rows[key] += _filler(blocks[key], shift).rows()
            blocks = {
                key: block.galerkin(prolongation) for key, block in blocks.items() if prolongation
            }
            level.update({field: rows[key] for field, key in changed.items()})
        self._blocks, self._free = matrix, free
        self._pc = self._cycle(self._stiff_nodes(matrix, free) if patches else None)
        self._work = self._pc.getOperators()[0].createVecs()

    def __call__(self, rhs: BlockVector) -> BlockVector:
        """Apply the cycle."""
        x, b = self._work
        fields = len(self.rows)
        for a, row in enumerate(self.rows):
            np.multiply(rhs[row], self._free[row], out=b.array_w[a::fields])
        self._pc.apply(b, x)
        return BlockVector(
            {name: x.array_r[a::fields] * self._free[name] for a, name in enumerate(self.columns)}
        )

    def _build_hierarchy(self, matrix: BlockMatrix, free: Masks) -> None:
        operator = matrix[self.rows[0], self.columns[0]]
        nodes = operator.comm.allreduce(operator.local_shape[0])
        self._prolongations: list[Sparse] = []
        for prolongation in self._geometric if nodes > _COARSEST_NODES else ():
            if (
                self._prolongations
                and nodes > _SHRINKAGE * self._prolongations[-1].mat.getSize()[0]
            ):
                prolongation = self._prolongations.pop() @ prolongation
            self._prolongations.append(prolongation)
            nodes = prolongation.mat.getSize()[1]
            if nodes <= _COARSEST_NODES:
                break
        if nodes > _COARSEST_NODES:
            coarsest = operator.scaled(free[self.rows[0]], free[self.columns[0]])
            for prolongation in self._prolongations:
                coarsest = coarsest.galerkin(prolongation)
            self._prolongations += _algebraic_prolongations(
                coarsest, self._components, self._prefix
            )

        fields = len(self.rows)
        sizes = [operator.local_shape[0], *(p.local_shape[1] for p in self._prolongations)]
        self._levels = [Interleaved(operator.comm, fields, size) for size in sizes]
        self._transfers = [interleave_copies(p, fields) for p in self._prolongations]

    def _stiff_nodes(self, matrix: BlockMatrix, free: Masks) -> list[Mask]:
        """On each level, where the coupling of the fields outweighs their operators; else all."""
        operator = matrix[self.rows[0], self.columns[0]]
        stiff = np.zeros(operator.local_shape[0], dtype=bool)
        couplings = [(row, column) for row in self.rows for column in self.columns if row == column]
        if len(couplings) == 2 and all(key in matrix for key in couplings):
            actuation, observation = (matrix[key].row_norms * free[key[0]] for key in couplings)
            stiff = observation * largest(operator.comm, actuation) > operator.row_norms**2
        levels = [stiff if count(operator.comm, stiff) else ~stiff]
        for prolongation in self._prolongations:
            levels.append(prolongation.transposed_times(levels[-1].astype(float)) != 0)
        return levels

    def _cycle(self, stiff: Sequence[Mask] | None) -> PETSc.PC:
        matrices: list[PETSc.Mat] = [level.mat for level in reversed(self._levels)]
        pc = PETSc.PC().create(matrices[-1].comm)
        pc.setOptionsPrefix(self._prefix)
        pc.setOperators(matrices[-1])
        pc.setType("mg")
        pc.setMGLevels(len(matrices))
        for level, matrix in enumerate(matrices):
            ksp = pc.getMGSmoother(level)
            ksp.setOperators(matrix)
            if level == 0:
                ksp.setType("preonly")
                use_mumps(ksp.pc)
            else:
                pc.setMGInterpolation(level, self._transfers[-level])
                if stiff is None:
                    set_point_smoother(ksp)
                else:
                    set_patch_smoother(ksp, stiff[-1 - level])
        # A sweep ends at a rank's edge. A second one, after an exchange, makes up for that.
        sweeps = {"mg_levels_pc_sor_its": 2} if pc.comm.size > 1 else {}
        with petsc_options(self._prefix, sweeps, override=False):
            pc.setFromOptions()
            pc.setUp()
        return pc


def _filler(operator: Sparse, shift: float = 0.0) -> Diagonal:
    """A typical entry where the operator's diagonal is zero, else a fraction of that diagonal."""
    diagonal = operator.diagonal
    typical = mean(operator.comm, np.abs(diagonal)) or 1.0
    return Diagonal(operator.comm, np.where(diagonal == 0.0, typical, shift * diagonal))


def _algebraic_prolongations(operator: Sparse, components: int, prefix: str) -> list[Sparse]:
    """The prolongations of smoothed aggregation, the finest first."""
    pc = PETSc.PC().create(operator.mat.comm)
    pc.setOptionsPrefix(f"{prefix}amg_")
    matrix = (operator + _filler(operator)).mat
    matrix.setBlockSize(components)
    pc.setOperators(matrix)
    pc.setType("gamg")
    pc.setFromOptions()
    try:
        pc.setUp()
    except PETSc.Error as error:
        raise LinearSolveError("algebraic multigrid could not coarsen the equation") from error
    prolongations = []
    for level in range(pc.getMGLevels() - 1, 0, -1):
        prolongations.append(Sparse(pc.getMGInterpolation(level).copy()))
        if prolongations[-1].mat.getSize()[1] <= _COARSEST_NODES:
            break
    return prolongations
