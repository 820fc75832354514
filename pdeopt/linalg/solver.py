"""What a solver for the reduced Newton system looks like, and a chain of such solvers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks


class LinearSolveError(Exception):
    """A linear system could not be solved. Raised on every rank."""


@dataclass(frozen=True)
class ReducedMatrix:
    """The rows and columns of a matrix that belong to the free unknowns.

    Attributes:
        row_scales: For each block, the size of residual that counts as one.
    """

    comm: MPI.Comm
    matrix: BlockMatrix
    free: Masks
    row_scales: Mapping[str, float]


class LinearSolver(Protocol):
    """Solves with one reduced matrix after another. All methods are collective."""

    @property
    def name(self) -> str:
        """The method in use."""

    @property
    def prefix(self) -> str:
        """Of the PETSc options."""

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Take on a new matrix."""

    def solve(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """Reduce the residual by this factor. The answer is zero where unknowns are not free."""


class Fallback:
    """Uses the first solver until it fails, and the next one from then on."""

    def __init__(self, solvers: Sequence[LinearSolver]) -> None:
        self._remaining = list(solvers)
        self.prefix = solvers[0].prefix
        self._spent = 0
        self._pending: ReducedMatrix | None = None

    @property
    def name(self) -> str:
        """The method in use."""
        return self._remaining[0].name

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, failed ones too."""
        return self._spent + self._remaining[0].iterations

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Take on a new matrix."""
        self._reduced = self._pending = reduced

    def solve(self, rhs: BlockVector, reduction: float) -> BlockVector:
        """Solve with the first solver that can."""
        while True:
            solver = self._remaining[0]
            try:
                if self._pending is not None:
                    solver.prepare(self._pending)
                    self._pending = None
                return solver.solve(rhs, reduction)
            except LinearSolveError:
                if len(self._remaining) == 1:
                    raise
                self._spent += self._remaining.pop(0).iterations
                self._pending = self._reduced
