"""Flexible GMRES on the whole system."""

from math import inf

import numpy as np

from pdeopt.capacity import return_free_memory
from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.gmres import LARGE, Gmres
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.lifetime import release_unused
from pdeopt.linalg.matrix_free import MatrixFree
from pdeopt.parallel import Array, count, total

_SMALLEST_REDUCTION = 1e-12


class Krylov(Inverse):
    """Measures each row's residual in its own scale. The other arguments are as for `Gmres`."""

    def __init__(
        self, preconditioner: Inverse | None, limit: int, prefix: str, restart: int = 100
    ) -> None:
        self.parts = [] if preconditioner is None else [preconditioner]
        self.label = f"GMRES, up to {limit} iterations"
        self._gmres = Gmres(limit, restart, prefix)

    @property
    def iterations(self) -> int:
        """The iterations of all solves so far."""
        return self._gmres.iterations

    def prepare(self, system: Submatrix) -> None:
        """Set up the preconditioner for a new matrix."""
        self._system = system
        release_unused(system.comm)
        for preconditioner in self.parts:
            preconditioner.prepare(system)
        self._scales, self._jacobi = _row_scaling(system)
        self._weights = {name: free / self._scales[name] for name, free in system.free.items()}
        if sum(map(len, system.free.values())) * system.comm.size > LARGE:
            return_free_memory()

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Iterate from zero."""
        comm, matrix = self._system.comm, self._system.matrix
        layout, weighted = rhs.only(self._weights), rhs.times(self._weights).flat()

        def multiply(x: Array, product: Array) -> None:
            image = matrix @ layout.like(x)
            for name, part in layout.like(product).items():
                np.multiply(image.pop(name), self._weights[name], out=part)

        def invert(residual: Array, x: Array) -> None:
            solution = layout.like(residual).times(self._scales)
            for preconditioner in self.parts:
                solution = preconditioner.solve(solution)
            for name, part in layout.like(x).items():
                part[:] = solution[name]

        if accuracy < inf and (size := total(comm, np.abs(weighted))):
            reduction = min(reduction, max(accuracy / size, _SMALLEST_REDUCTION))
        if reduction >= 1:
            solution = layout.like(np.zeros_like(weighted))
        else:
            solution = layout.like(self._gmres.solve(comm, multiply, invert, weighted, reduction))
        if not self._jacobi:
            return solution
        stiff_rows = matrix.part(self._jacobi, layout)
        return solution + (rhs.only(self._jacobi) - stiff_rows @ solution).times(self._jacobi)


def _row_scaling(system: Submatrix) -> tuple[dict[str, Array | float], dict[str, Array]]:
    """The residual that counts as one in each row, and one over the diagonal of the stiff rows.

    A barrier or a penalty makes some diagonal entries huge. A Jacobi step removes the residual of
    such a row with hardly any effect on the others. So GMRES need only reduce that effect, and the
    Jacobi step follows. Collective.
    """
    sizes = {name: system.row_scale(name) for name in system.free}
    scales: dict[str, Array | float] = dict(sizes)
    jacobi = {}
    for name, free in system.free.items():
        own = system.matrix.get((name, name))
        if own is None or isinstance(own, MatrixFree):
            continue
        # The matrix is symmetric, so a row tells what its unknown does to the other equations.
        row = {j: block for (i, j), block in system.matrix.items() if i == name}
        diagonal = np.abs(own.diagonal)
        others = (b.row_norms * (sizes[name] / sizes[j]) for j, b in row.items() if j != name)
        effect = sum(others, own.row_norms - diagonal)
        is_stiff = free & (effect > 0) & (diagonal > 2 * effect)
        if count(system.comm, is_stiff):
            scales[name] = sizes[name] * np.where(is_stiff, diagonal / (2 * effect), 1.0)
            jacobi[name] = np.where(is_stiff, 1 / own.diagonal, 0.0)
    return scales, jacobi
