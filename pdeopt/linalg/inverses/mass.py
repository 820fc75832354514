"""Inverses of a control's own block of the Hessian, which is mostly a mass matrix."""

from dataclasses import replace
from math import inf

import numpy as np
from petsc4py import PETSc

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse
from pdeopt.linalg.inverses.schur import diagonal_inverse
from pdeopt.linalg.memo import Memo
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.parallel import count, largest


def step_lengths(lowest: float, highest: float, steps: int) -> list[float]:
    """The inverse roots of Chebyshev's polynomial, which best damp this interval."""
    nodes = np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
    return list(2 / (highest + lowest + (highest - lowest) * nodes))


class Chebyshev(Inverse):
    """Jacobi steps with the lumped matrix. It is linear and positive, and only applies the matrix.

    Over its lumped version, a mass matrix of degree one has eigenvalues from 1/5 to 1 in up to
    three dimensions: Wathen, IMA J. Numer. Anal. 7 (1987). With no steps, the matrix is lumped.
    """

    def __init__(self, steps: int) -> None:
        self._lengths = step_lengths(0.2, 1.0, steps)
        self.label = f"mass matrix: {steps} Chebyshev steps" if steps else "mass matrix: lumped"

    def prepare(self, system: Submatrix) -> None:
        """Take on a matrix of one block."""
        ((self._name, free),) = system.free.items()
        self._matrix = system.matrix[self._name, self._name]
        self._inverse = np.abs(diagonal_inverse(self._matrix, free))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """In place, since new memory for a trajectory costs as much as the arithmetic."""
        given = rhs[self._name]
        solution = self._inverse * given
        if self._lengths and not isinstance(self._matrix, Diagonal):
            solution *= self._lengths[0]
            for length in self._lengths[1:]:
                excess = self._matrix @ solution
                excess -= given
                excess *= self._inverse
                excess *= length
                solution -= excess
        return BlockVector({self._name: solution})


class MassSolver(Inverse):
    """Solves with an assembled mass matrix of any degree to about one per cent."""

    label = "mass matrix: two Gauss-Seidel sweeps, or conjugate gradients for a higher degree"

    def prepare(self, system: Submatrix) -> None:
        """Take on a matrix of one block."""
        ((self._name, free),) = system.free.items()
        comm, mass, self._free = system.comm, system.matrix[self._name, self._name], free
        norms, diagonal, sums = mass.row_norms, mass.diagonal, mass @ np.ones(len(free))
        is_unknown = free & (norms != 0)
        filler = ~is_unknown * largest(comm, diagonal)
        self._ksp = ksp = PETSc.KSP().create(mass.mat.comm)
        if count(comm, is_unknown & ((sums < 0.99 * norms) | (diagonal < norms / 4))):
            mass = mass.scaled(free, free) + Diagonal(comm, filler + 1e-8 * diagonal)
            ksp.setType("cg")
            ksp.pc.setType("jacobi")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=2 * ROUGH, atol=0.0, max_it=50)
        else:
            mass = mass.only_rows(is_unknown) + Diagonal(comm, filler)
            ksp.setType("richardson")
            ksp.pc.setType("sor")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.setTolerances(max_it=2)
        ksp.setOperators(mass.mat)
        self._x, self._b = mass.mat.createVecs()

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Iterate from zero."""
        np.multiply(rhs[self._name], self._free, out=self._b.array_w)
        self._ksp.solve(self._b, self._x)
        return BlockVector({self._name: self._x.array_r * self._free})


class Shifted(Inverse):
    """For a cost with derivatives: its diagonal is raised until the matrix is positive.

    A seminorm leaves constants free, and they get the cost of the smoothest wave. A nonlinear
    equation may add a negative mass, which is taken out.
    """

    label = "the cost's matrix, with a diagonal that makes it positive"

    def __init__(self, inner: Inverse) -> None:
        self._inner, self.parts, self._memo = inner, [inner], Memo()

    def prepare(self, system: Submatrix) -> None:
        """Take on a matrix of one block."""
        ((key, cost),) = system.matrix.items()
        self._diagonal = None
        if isinstance(cost, Diagonal):
            self._diagonal = {key[0]: np.abs(diagonal_inverse(cost, system.free[key[0]]))}
            return
        shifted = self._memo.get(cost, "shifted", lambda: _shifted(cost))
        self._inner.prepare(replace(system, matrix=BlockMatrix({key: shifted})))

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """A matrix that is lumped already needs no inner inverse."""
        return rhs.times(self._diagonal) if self._diagonal else self._inner.solve(rhs, reduction)


def _shifted(cost: Sparse) -> Sparse:
    deficit = np.maximum(-(cost @ np.ones(cost.local_shape[1])), 0.0)
    return cost + Diagonal(cost.comm, cost.row_norms / cost.shape[0] + deficit)
