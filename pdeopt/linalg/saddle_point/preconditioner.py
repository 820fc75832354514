"""Block preconditioners that leave one elliptic field to multigrid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.elimination import Elimination
from pdeopt.linalg.multigrid.coarsening import Hierarchy
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.saddle_point.pressure import LAPLACIAN, FlowBlocks, PressureField
from pdeopt.linalg.saddle_point.splitting import Splitting
from pdeopt.linalg.solver import LinearSolveError, Preconditioner, ReducedMatrix
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array, Indices, count

type Fields = Sequence[tuple[str, str]]


@dataclass(frozen=True, kw_only=True)
class MixedSpace:
    """What the discretization knows about a vector field and its pressure.

    Attributes:
        parts: For `Splitting`. The vector field keeps the name of its mixed block.
        pressures: For each block of the vector field, that of its pressure.
        is_flux: Whether the field's own operator is a mass matrix, as in Darcy's law.
        hierarchies: Of the vector field and of the pressure.
        masses: Gives the vector field's lumped mass, and the pressure's mass matrix.
    """

    parts: Mapping[str, Mapping[str, Indices]]
    pressures: Mapping[str, str]
    is_flux: bool
    hierarchies: tuple[Hierarchy, Hierarchy]
    masses: Callable[[], tuple[Array, Sparse]]


def saddle_point_preconditioner(
    space: MixedSpace, fields: Fields, dense: Sequence[str], border: Sequence[str], prefix: str
) -> Callable[[ReducedMatrix], Preconditioner]:
    """Gives the preconditioner for each new matrix. The arguments are as for `Elimination`."""
    splitting = Splitting(space.parts)
    fields = [(row, column) for row, column in fields if row in space.pressures]
    method = (_Darcy if space.is_flux else _Stokes)(space, fields, dense, border, prefix)
    return lambda reduced: splitting.around(method(splitting.matrix(reduced)))


class _Stokes:
    """Block triangular: first the pressures, then one cycle for everything else. Collective."""

    def __init__(
        self,
        space: MixedSpace,
        fields: Fields,
        dense: Sequence[str],
        border: Sequence[str],
        prefix: str,
    ) -> None:
        self._space, self._fields, self._prefix = space, fields, prefix
        self._few = [*dense, *border]
        velocities = Multigrid(fields, space.hierarchies[0], prefix, has_pressure=True)
        self._inner = Elimination(velocities, dense, border)
        self._poisson = Multigrid([(LAPLACIAN, LAPLACIAN)], space.hierarchies[1], prefix)
        self._known: list[PressureField] = []

    def __call__(self, reduced: ReducedMatrix) -> Preconditioner:
        matrix, pressures = reduced.matrix, self._space.pressures
        rest = {n: free for n, free in reduced.free.items() if n not in pressures.values()}
        inner = self._inner(replace(reduced, matrix=matrix.only(rest), free=rest))
        self._known = parts = [
            self._pressure(matrix, reduced.free, *field) for field in self._fields
        ]
        lower_order = self._lower_order(matrix, rest)
        coupling = BlockMatrix(
            {k: b for k, b in matrix.items() if k[0] in rest and k[1] not in rest}
        )

        def precondition(rhs: BlockVector) -> BlockVector:
            pairs = list(zip(self._fields, parts, strict=True))
            given = {row: part.balanced(rhs[pressures[row]]) for (row, _), part in pairs}
            forces = BlockVector()
            if lower_order is not None:
                flows = {column: part.potential_flow(given[row]) for (row, column), part in pairs}
                forces = lower_order(BlockVector(flows))
            solution = BlockVector()
            for (row, column), part in pairs:
                pressure = part.viscous(given[row])
                if row in forces:
                    pressure = pressure - part.potential(forces[row])
                solution[pressures[column]] = part.anchored(pressure, rhs[pressures[row]])
            return solution + inner((rhs.only(rest) - coupling @ solution).times(rest))

        return precondition

    @cached_property
    def _masses(self) -> tuple[Array, Sparse]:
        return self._space.masses()

    def _pressure(self, matrix: BlockMatrix, free: Masks, row: str, column: str) -> PressureField:
        continuity, pressure = self._space.pressures[row], self._space.pressures[column]
        keys = [(row, column), (row, pressure), (continuity, column)]
        if not all(key in matrix for key in keys):
            raise LinearSolveError("the equation is not that of a flow")
        operator, gradient, divergence = (matrix[key] for key in keys)
        blocks = FlowBlocks(operator, gradient, divergence, matrix.get((continuity, pressure)))
        known = next((part for part in self._known if part.blocks == blocks), None)
        masks = (free[column], free[pressure])
        return known or PressureField(blocks, masks, self._masses, self._poisson, self._prefix)

    def _lower_order(self, matrix: BlockMatrix, free: Masks) -> Preconditioner | None:
        """The velocities' matrix without viscosity, and with the controls eliminated, if any."""
        velocities = [column for _, column in self._fields]
        couplings = BlockMatrix(
            {k: b for k, b in matrix.only(velocities).items() if k not in self._fields}
        )
        local = [n for n in free if n not in (*velocities, *self._few) and (n, n) in matrix]
        inverses = {n: free[n] / np.where(free[n], matrix[n, n].row_norms, 1.0) for n in local}
        onto = BlockMatrix(
            {k: b for k, b in matrix.items() if k[0] in local and k[1] in velocities}
        )
        back = BlockMatrix(
            {k: b for k, b in matrix.items() if k[0] in velocities and k[1] in local}
        )
        operators = {key: matrix[key] for key in self._fields}
        drags = {key: block @ np.ones(block.local_shape[1]) for key, block in operators.items()}
        is_viscous = all(
            block.T is block and not count(block.comm, np.abs(drags[key]) > 1e-10 * block.row_norms)
            for key, block in operators.items()
        )
        if is_viscous and not (couplings or onto):
            return None

        def apply(flows: BlockVector) -> BlockVector:
            pulls = onto @ flows
            forces = couplings @ flows - back @ pulls.times({n: inverses[n] for n in pulls})
            for (row, column), block in () if is_viscous else operators.items():
                flow = flows[column]
                forces += {row: drags[row, column] * flow + (block @ flow - block.T @ flow) / 2}
            return forces

        return apply


class _Darcy:
    """The fluxes are eliminated with their diagonal, which leaves a Laplacian. Collective."""

    def __init__(
        self,
        space: MixedSpace,
        fields: Fields,
        dense: Sequence[str],
        border: Sequence[str],
        prefix: str,
    ) -> None:
        self._fields = fields
        elliptic = [(space.pressures[row], space.pressures[column]) for row, column in fields]
        self._inner = Elimination(Multigrid(elliptic, space.hierarchies[1], prefix), dense, border)

    def __call__(self, reduced: ReducedMatrix) -> Preconditioner:
        matrix, free = reduced.matrix, reduced.free
        rest = {name: mask for name, mask in free.items() if name not in dict(self._fields)}
        inverses = {
            c: free[c] / np.where(free[c], matrix[r, c].diagonal, 1.0) for r, c in self._fields
        }
        onto = BlockMatrix({k: b for k, b in matrix.items() if k[0] in rest and k[1] not in rest})
        back = BlockMatrix({k: b for k, b in matrix.items() if k[0] not in rest and k[1] in rest})
        complement = matrix.only(rest)
        for row, column in self._fields:
            for i in (i for i, flux in onto if flux == column):
                for j in (j for flux, j in back if flux == row):
                    complement += {(i, j): onto[i, column] @ back[row, j].scaled(-inverses[column])}
        inner = self._inner(replace(reduced, matrix=complement, free=rest))

        def fluxes(rhs: BlockVector) -> BlockVector:
            return BlockVector(
                {column: inverses[column] * rhs[row] for row, column in self._fields}
            )

        def precondition(rhs: BlockVector) -> BlockVector:
            solution = inner((rhs.only(rest) - onto @ fluxes(rhs)).times(rest))
            return solution + fluxes(rhs - back @ solution)

        return precondition
