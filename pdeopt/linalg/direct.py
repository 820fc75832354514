"""The direct solver for the reduced matrix."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.gathering import Gathered, is_worth_gathering
from pdeopt.linalg.lifetime import lasting, release_unused
from pdeopt.linalg.mumps import Factorization
from pdeopt.linalg.scaling import block_factors
from pdeopt.linalg.solver import ReducedMatrix
from pdeopt.linalg.sparse import Diagonal, Sparse, petsc_indices
from pdeopt.parallel import Array, count


class Direct:
    """Factors the submatrix of the free unknowns.

    Args:
        fields: As for `Multigrid`. The equations are ordered so that each elliptic operator lies
            on the diagonal, where it gives good pivots. The symmetric order would need pivots of
            2 × 2, for which MUMPS may take twenty times as long, and lose digits.
        prefix: Of the PETSc options. MUMPS always reads its own.
        configurable: Whether the options may choose another method altogether.
        dimension: Of the mesh, if there is one.
        is_reused: Whether each matrix serves dozens of solves.
    """

    name, is_direct = "direct", True
    iterations = 0

    def __init__(
        self,
        fields: Sequence[tuple[str, str]] = (),
        *,
        prefix: str,
        configurable: bool,
        dimension: int = 3,
        is_reused: bool = False,
    ) -> None:
        self.prefix = prefix
        # A method of the user's choice may rely on symmetry.
        is_chosen = configurable and any(
            map(PETSc.Options(prefix).hasName, ("ksp_type", "pc_type"))
        )
        self._equation_of = {} if is_chosen else {column: row for row, column in fields}
        self._fields, self._is_chosen = fields, is_chosen
        self._create = partial(
            Factorization,
            prefix,
            dimension,
            configurable=configurable,
            is_elliptic=bool(self._equation_of),
            is_reused=is_reused,
        )
        self._factors: Factorization | Gathered | None = None

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Factor a new matrix."""
        self._columns = list(reduced.free)
        self._rows = [self._equation_of.get(name, name) for name in self._columns]
        self._free = np.concatenate(list(reduced.free.values()))
        self._weights = {name: 1 / (reduced.row_scales.get(name) or 1.0) for name in self._columns}
        release_unused(reduced.comm)
        self._has_unknowns = bool(count(reduced.comm, self._free))
        if self._factors is None:
            size = count(reduced.comm, np.ones_like(self._free))
            is_small = not self._is_chosen and is_worth_gathering(reduced.comm, size)
            factors = self._create(is_mixed=self._is_mixed(reduced))
            self._factors = Gathered(factors) if is_small else factors
        ones: Array = np.ones(np.count_nonzero(self._free))
        self._left = self._right = ones
        if self._has_unknowns:
            matrix = self._submatrix(reduced)
            # MUMPS's own scaling depends on the units that it starts from, and so do its pivots.
            if len(self._columns) > 1 and not self._is_chosen:
                left, right = block_factors(reduced)
                self._left = self._spread(reduced, left, self._rows)
                self._right = self._spread(reduced, right, self._columns)
                matrix = matrix.scaled(self._left, self._right)
            self._factors.factor(matrix)

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = np.inf) -> BlockVector:
        """Solve to rounding, whatever is asked."""
        return rhs.only(self._columns).like(self._solved(rhs.only(self._rows), transposed=False))

    def solve_transposed(self, rhs: BlockVector) -> BlockVector:
        """Solve with the matrix's transpose."""
        solution = self._solved(rhs.only(self._columns), transposed=True)
        return rhs.only(self._rows).like(solution).only(self._columns)

    def _solved(self, rhs: BlockVector, *, transposed: bool) -> Array:
        free, solution = self._free, np.zeros(len(self._free))
        if self._factors is not None and self._has_unknowns:
            weights = np.concatenate([np.full(len(rhs[n]), self._weights[n]) for n in rhs])
            rows, columns = (self._right, self._left) if transposed else (self._left, self._right)
            scaled = (rows * rhs.flat()[free], weights[free] / rows)
            solution[free] = columns * self._factors.solve(*scaled, transposed=transposed)
        return solution

    @staticmethod
    def _spread(reduced: ReducedMatrix, factors: Mapping[str, float], order: list[str]) -> Array:
        sizes = [np.count_nonzero(reduced.free[name]) for name in order]
        return np.repeat([factors[name] for name in order], sizes)

    def _is_mixed(self, reduced: ReducedMatrix) -> bool:
        operators = [key for key in self._fields if key in reduced.matrix]
        gaps = [(reduced.matrix[key].diagonal == 0) & reduced.free[key[1]] for key in operators]
        return bool(count(reduced.comm, any(map(np.any, gaps))))

    def _submatrix(self, reduced: ReducedMatrix) -> Sparse:
        comm, blocks = lasting(reduced.comm), reduced.matrix
        for key in zip(self._rows, self._columns, strict=True):
            # A nest needs a block in each row. And for a symmetric factorization in parallel,
            # PETSc loses the upper triangle of a row that stores no diagonal.
            free = reduced.free[key[1]]
            gaps = blocks[key].diagonal == 0 if key in blocks else np.ones_like(free)
            if key not in blocks or count(comm, gaps & free):
                blocks += {key: Diagonal(comm, np.finfo(float).tiny * gaps)}
        grid = [
            [blocks[i, j].mat if (i, j) in blocks else None for j in self._columns]
            for i in self._rows
        ]
        whole = PETSc.Mat().createNest(grid, comm=comm).convert("aij", PETSc.Mat())
        rows = petsc_indices(whole.getOwnershipRange()[0] + np.flatnonzero(self._free))
        inactive = PETSc.IS().createGeneral(rows, comm=comm)
        return Sparse(whole.createSubMatrix(inactive, inactive))
