"""The interface that solvers and preconditioners share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf
from textwrap import indent

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix

ROUGH = 1e-2
"""The reduction of the residual that is enough within a preconditioner."""


class Inverse(ABC):
    """Applies the inverse of one matrix after another, exactly or roughly.

    Creating one does no work, and it prints as the tree of its parts. The methods are collective,
    and raise `LinearSolveError`.

    Attributes:
        label: What it does, as one line of that tree.
        parts: The inverses that it calls, with the main one last.
        can_transpose: Whether it has `solve_transposed`.
    """

    label: str
    parts: Sequence["Inverse"] = ()
    can_transpose = False

    @abstractmethod
    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix."""

    @abstractmethod
    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """The solution in new arrays, which is zero where unknowns are not free.

        An iteration reduces the residual by this factor, and to this fraction of the rows' scales.
        Any other inverse ignores both.
        """

    def solve_transposed(self, rhs: BlockVector, reduction: float = ROUGH) -> BlockVector:
        """Solve with the matrix's transpose."""
        raise NotImplementedError

    def solve_with_residual(
        self, matrix: BlockMatrix, rhs: BlockVector
    ) -> tuple[BlockVector, BlockVector]:
        """A rough solution x and rhs - matrix x, as a cycle needs them before it goes down."""
        x = self.solve(rhs)
        return x, rhs - matrix @ x

    def improve(self, matrix: BlockMatrix, rhs: BlockVector, x: BlockVector) -> BlockVector:
        """One step of defect correction from x, whose arrays it may overwrite."""
        for name, change in self.solve(rhs - matrix @ x).items():
            x[name] += change
        return x

    @property
    def name(self) -> str:
        """The method in use, as the history calls it. A plain preconditioner leaves it to GMRES."""
        return self.parts[-1].name if self.parts else "gmres"

    @property
    def is_direct(self) -> bool:
        """Whether the whole matrix is factored, so that further solves cost little."""
        return self.name == "direct"

    @property
    def iterations(self) -> int:
        """The iterations of the outermost Krylov methods so far."""
        return sum(part.iterations for part in self.parts)

    def __str__(self) -> str:
        return "\n".join([self.label, *(indent(str(part), "  ") for part in self.parts)])
