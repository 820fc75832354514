"""A block preconditioner for a vector field with a pressure, alone or beside its adjoint."""

from collections.abc import Callable, Mapping
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.inverses.pressure import PressureComplement
from pdeopt.linalg.inverses.schur import diagonal_inverse
from pdeopt.parallel import count


class Stokes(Inverse):
    """Block triangular: first the pressures, then everything else.

    Args:
        pressures: For each block of the vector field, that of its pressure.
        create: Makes the inverse of one pressure's Schur complement.
        local: The blocks of the controls that are fields.
        inner: For the matrix without the pressures.
    """

    def __init__(
        self,
        pressures: Mapping[str, str],
        create: Callable[[], PressureComplement],
        local: list[str],
        inner: Inverse,
    ) -> None:
        self._pressures, self._local, self._inner = pressures, local, inner
        self._own = {velocity: create() for velocity in pressures}
        self.parts = [next(iter(self._own.values())), inner]
        self.label = f"saddle point: first {' and '.join(pressures.values())}, then the rest"

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix. A symmetric equation and its adjoint share their complement."""
        rest = system.without(self._pressures.values())
        self._inner.prepare(rest)
        self._complements: dict[str, PressureComplement] = {}
        for velocity, pressure in self._pressures.items():
            flow = system.only([velocity, pressure])
            known = (own for own in self._complements.values() if own.has_blocks_of(flow))
            self._complements[velocity] = next(known, self._own[velocity])
            self._complements[velocity].prepare(flow)
        self._free, self._forces = rest.free, self._lower_order(rest)
        self._gradients = system.matrix.part(rest.free, self._pressures.values())

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """The terms of lower order couple the pressures of state and adjoint."""
        complements, pressures = self._complements.items(), self._pressures
        forces, solution = BlockVector(), BlockVector()
        if self._forces is not None:
            flows = {name: own.potential_flow(rhs[pressures[name]]) for name, own in complements}
            forces = self._forces(BlockVector(flows))
        for name, own in complements:
            solution |= own.solve(rhs.only([pressures[name]]), force=forces.get(name))
        load = (rhs.only(self._free) - self._gradients @ solution).times(self._free)
        return solution + self._inner.solve(load)

    def _lower_order(self, system: Submatrix) -> Callable[[BlockVector], BlockVector] | None:
        """The velocities' matrix without viscosity, and with the controls eliminated, if any."""
        matrix, velocities = system.matrix, list(self._pressures)
        operators = {name: matrix[name, name] for name in velocities}
        couplings = BlockMatrix({k: b for k, b in matrix.only(velocities).items() if k[0] != k[1]})
        local = [name for name in self._local if (name, name) in matrix]
        inverses = {n: np.abs(diagonal_inverse(matrix[n, n], system.free[n])) for n in local}
        onto, back = matrix.part(local, velocities), matrix.part(velocities, local)
        drags = {name: block @ np.ones(block.local_shape[1]) for name, block in operators.items()}
        is_viscous = all(
            block.T is block and not count(block.comm, np.abs(drags[n]) > 1e-10 * block.row_norms)
            for n, block in operators.items()
        )
        if is_viscous and not (couplings or onto):
            return None

        def apply(flows: BlockVector) -> BlockVector:
            pulls = onto @ flows
            forces = couplings @ flows - back @ pulls.times({n: inverses[n] for n in pulls})
            for name, block in () if is_viscous else operators.items():
                flow = flows[name]
                forces += {name: drags[name] * flow + (block @ flow - block.T @ flow) / 2}
            return forces

        return apply
