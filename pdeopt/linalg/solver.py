"""What a solver for the reduced Newton system looks like, and a sequence of such solvers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Protocol

from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks

type Preconditioner = Callable[[BlockVector], BlockVector]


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
    def is_direct(self) -> bool:
        """Whether it has a factorization, so that further solves cost little."""

    @property
    def prefix(self) -> str:
        """Of the PETSc options."""

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Take on a new matrix."""

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = inf) -> BlockVector:
        """Reduce the residual by this factor, and to this fraction of the rows' scales.

        The answer is zero where unknowns are not free.
        """


class Escalation:
    """Uses the first solver until it fails or gets slow, and the next one from then on.

    Args:
        patience: Gives the Krylov iterations on one matrix that cost as much as the second solver.
    """

    def __init__(self, solvers: Sequence[LinearSolver], patience: Callable[[], float]) -> None:
        self._remaining, self._patience = list(solvers), patience
        self.prefix = solvers[0].prefix
        self._spent = self._before = 0
        self._may_give_way = len(solvers) > 1
        self._pending: ReducedMatrix | None = None

    @property
    def name(self) -> str:
        """The method in use."""
        return self._remaining[0].name

    @property
    def is_direct(self) -> bool:
        """Whether the method in use has a factorization."""
        return self._remaining[0].is_direct

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, failed ones too."""
        return self._spent + self._remaining[0].iterations

    def prepare(self, reduced: ReducedMatrix) -> None:
        """Take on a new matrix."""
        if self._may_give_way and self.iterations - self._before > self._patience():
            self._give_way()
        self._reduced = self._pending = reduced
        self._before = self.iterations

    def solve(self, rhs: BlockVector, reduction: float, accuracy: float = inf) -> BlockVector:
        """Solve with the first solver that can."""
        while True:
            solver = self._remaining[0]
            try:
                if self._pending is not None:
                    solver.prepare(self._pending)
                    self._pending = None
                return solver.solve(rhs, reduction, accuracy)
            except LinearSolveError:
                if len(self._remaining) == 1:
                    raise
                self._give_way()
                self._pending = self._reduced

    def _give_way(self) -> None:
        self._spent += self._remaining.pop(0).iterations
        self._may_give_way = False
