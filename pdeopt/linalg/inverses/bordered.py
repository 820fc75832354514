"""Elimination around a few unknowns that couple to all others, such as the powers of heaters."""

from collections.abc import Sequence
from math import inf

import numpy as np

from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.parallel import Array


class Bordered(Inverse):
    """An inverse of the matrix from one of its part without the `border`'s blocks.

    Their dense rows would fill a sparse Schur complement. So the rest is eliminated in their
    place, at one application of `inner` for each of their free unknowns.
    """

    def __init__(self, border: Sequence[str], inner: Inverse) -> None:
        self._border, self._inner, self.parts = border, inner, [inner]
        self.label = f"dense Schur complement for {', '.join(border)}"

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix, which may lack some blocks of the border."""
        self._responses: list[BlockVector] = []
        names = [name for name in self._border if name in system.free]
        self._inner.prepare(system.without(names))
        zeros = BlockVector({name: np.zeros(len(free)) for name, free in system.free.items()})
        self._comm, self._template = system.comm, zeros.only(names)
        self._rest = [name for name in zeros if name not in names]
        if not names:
            return
        self._rows = system.matrix.part(names, zeros)
        sizes = self._comm.allgather(len(self._template.flat()))
        own = slice(sum(sizes[: self._comm.rank]), sum(sizes[: self._comm.rank + 1]))
        free = np.concatenate([system.free[name] for name in names])
        self._unknowns = np.flatnonzero(np.concatenate(self._comm.allgather(free)))

        for unit in np.eye(sum(sizes))[self._unknowns]:
            push = self._template.like(unit[own])
            load = (zeros + system.matrix @ push).only(self._rest)
            self._responses.append(push - self._inner.solve(load))
        columns = [self._gathered(self._rows @ response) for response in self._responses]
        complement = np.reshape(columns, 2 * self._unknowns.shape).T
        scale = 1 / np.sqrt(np.abs(np.diag(complement)) + np.finfo(float).tiny)
        self._inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * complement * scale) * scale

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """One solve for the rest, corrected by its responses to the border's unknowns."""
        solution = self._template + self._inner.solve(rhs.only(self._rest))
        if not self._responses:
            return solution
        amounts = self._inverse @ self._gathered(rhs.only(self._template) - self._rows @ solution)
        pairs = zip(amounts, self._responses, strict=True)
        return sum((amount * response for amount, response in pairs), solution)

    def _gathered(self, vector: BlockVector) -> Array:
        own = (self._template + vector).only(self._template).flat()
        return np.concatenate(self._comm.allgather(own))[self._unknowns]
