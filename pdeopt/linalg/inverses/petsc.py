"""Any of PETSc's preconditioners, for one field or for several that share their nodes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.memo import Memo
from pdeopt.linalg.multigrid.interleaved import interleaved, with_unit_rows
from pdeopt.linalg.options import petsc_options


class PetscPreconditioner(Inverse):
    """One Richardson step, in which the unknowns of a node are treated together.

    Args:
        prefix: Of the PETSc options, which have the last word.
        configure: Sets the type of a preconditioner that knows its matrix.
        defaults: For the options.
        memo: Lets inverses for the same single block share their set-up.
    """

    def __init__(
        self,
        label: str,
        prefix: str,
        configure: Callable[[PETSc.KSP], None] = lambda _: None,
        defaults: Mapping[str, int] | None = None,
        memo: Memo | None = None,
    ) -> None:
        self.label, self._prefix, self._configure = label, prefix, configure
        self._defaults, self._memo = defaults or {}, memo or Memo()

    def prepare(self, system: Submatrix) -> None:
        """Set the preconditioner up."""
        self._free, (name, *others) = system.free, system.free
        set_up = partial(self._set_up, system)
        self._ksp, self._x, self._b = (
            set_up()
            if others
            else self._memo.get(system.matrix[name, name], self.label, set_up, system.free[name])
        )

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Start from zero."""
        self._step(rhs, None)
        return self._parts_of(self._x)

    def solve_with_residual(
        self, matrix: BlockMatrix, rhs: BlockVector
    ) -> tuple[BlockVector, BlockVector]:
        """The interleaved matrix multiplies faster than its blocks do."""
        x, image = self.solve(rhs), self._b
        self._ksp.getOperators()[0].mult(self._x, image)
        columns = image.array_r.reshape(-1, len(x)).T
        return x, BlockVector({n: rhs[n] - part for n, part in zip(x, columns, strict=True)})

    def improve(self, matrix: BlockMatrix, rhs: BlockVector, x: BlockVector) -> BlockVector:
        """Start from x."""
        self._step(rhs, x)
        return self._parts_of(self._x)

    def _set_up(self, system: Submatrix) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
        blocks = BlockMatrix(system.matrix)
        for name, free in system.free.items():
            operator = partial(with_unit_rows, blocks[name, name], free)
            blocks[name, name] = self._memo.get(blocks[name, name], "unit rows", operator, free)
        matrix = interleaved(replace(system, matrix=blocks))
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setType("richardson")
        ksp.setTolerances(max_it=1)
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        self._configure(ksp)
        with petsc_options(self._prefix, self._defaults, override=False):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.setUpOnBlocks()
        return ksp, *matrix.createVecs()

    def _step(self, rhs: BlockVector, x: BlockVector | None) -> None:
        fields = len(self._free)
        for k, (name, free) in enumerate(self._free.items()):
            np.multiply(rhs[name], free, out=self._b.array_w[k::fields])
            if x is not None:
                self._x.array_w[k::fields] = x[name]
        self._ksp.setInitialGuessNonzero(x is not None)
        self._ksp.solve(self._b, self._x)

    def _parts_of(self, vector: PETSc.Vec) -> BlockVector:
        values, fields = vector.array_r, len(self._free)
        return BlockVector({name: values[k::fields].copy() for k, name in enumerate(self._free)})
