"""The direct solver."""

from collections.abc import Mapping
from math import inf

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.factorization.gathering import Gathered, is_worth_gathering
from pdeopt.linalg.factorization.mumps import Factorization, FactorSettings
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.scaling import block_factors
from pdeopt.linalg.sparse import Diagonal, Sparse, petsc_indices
from pdeopt.parallel import Array, count, totals


class Factors(Inverse):
    """The LU factors of the free unknowns' submatrix, which solve to rounding."""

    name, can_transpose = "direct", True

    def __init__(self, settings: FactorSettings) -> None:
        self._settings, self.label = settings, str(settings)
        self._factors: Factorization | Gathered | None = None

    @property
    def uses_mumps(self) -> bool:
        """Whether MUMPS holds the factors, and with them several of MPI's communicators."""
        return self._factors is not None and self._factors.uses_mumps

    def prepare(self, system: Submatrix) -> None:
        """Factor a new matrix."""
        comm, settings = system.comm, self._settings
        self._names, free = list(system.free), np.concatenate(list(system.free.values()))
        self._free = np.flatnonzero(free)
        if not settings.is_reused:  # Otherwise whatever reuses the factors has seen to that.
            release_unused(comm)
        size, self._unknowns = totals(comm, len(free), len(self._free))
        if self._factors is None:
            is_small = not settings.is_from_options and is_worth_gathering(comm, int(size))
            self._factors = (Gathered if is_small else Factorization)(settings)
        if not self._unknowns:
            return

        matrix = self._submatrix(system)
        weights = 1 / _spread(system, {name: system.row_scale(name) for name in system.free})
        self._scales: tuple[Array, Array] | None = None
        # MUMPS's own scaling depends on the units that it starts from, and so do its pivots.
        if len(self._names) > 1 and not settings.is_from_options:
            left, right = (_spread(system, factors) for factors in block_factors(system))
            self._scales, matrix = (left, right), matrix.scaled(left, right)
            weights = weights / left if system.row_scales else weights
        self._factors.factor(matrix, weights)

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Solve to rounding, whatever is asked."""
        return self._solved(rhs, transposed=False)

    def solve_transposed(self, rhs: BlockVector, reduction: float = ROUGH) -> BlockVector:
        """Solve with the transpose, by the same factors."""
        return self._solved(rhs, transposed=True)

    def _solved(self, rhs: BlockVector, *, transposed: bool) -> BlockVector:
        rhs = rhs.only(self._names)
        whole = rhs.flat()
        values = whole[self._free]
        if self._factors is not None and self._unknowns and self._scales:
            rows, columns = self._scales[:: -1 if transposed else 1]
            values = columns * self._factors.solve(rows * values, transposed=transposed)
        elif self._factors is not None and self._unknowns:
            values = self._factors.solve(values, transposed=transposed)
        whole = np.zeros(len(whole))
        whole[self._free] = values
        return rhs.like(whole)

    def _submatrix(self, system: Submatrix) -> Sparse:
        comm, blocks, names = lasting(system.comm), system.matrix, self._names
        for name, free in system.free.items():
            # A nest needs a block in each row. And for a symmetric factorization in parallel,
            # PETSc loses the upper triangle of a row that stores no diagonal.
            key = (name, name)
            gaps = blocks[key].diagonal == 0 if key in blocks else np.ones_like(free)
            if key not in blocks or count(comm, gaps & free):
                blocks += {key: Diagonal(comm, np.finfo(float).tiny * gaps)}
        grid = [[blocks[i, j].mat if (i, j) in blocks else None for j in names] for i in names]
        whole = grid[0][0]
        if whole is None or len(names) > 1:
            whole = PETSc.Mat().createNest(grid, comm=comm).convert("aij", PETSc.Mat())
        rows = petsc_indices(whole.getOwnershipRange()[0] + self._free)
        inactive = PETSc.IS().createGeneral(rows, comm=comm)
        return Sparse(whole.createSubMatrix(inactive, inactive))


def _spread(system: Submatrix, numbers: Mapping[str, float]) -> Array:
    """Each block's number at all its free unknowns."""
    sizes = [np.count_nonzero(free) for free in system.free.values()]
    return np.repeat([float(numbers[name]) for name in system.free], sizes)
