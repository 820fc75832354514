"""One inverse after another, each for when the one before fails."""

from collections.abc import Sequence
from math import inf

from pdeopt.linalg.blocks import BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import ROUGH, Inverse


class Fallback(Inverse):
    """Uses the first inverse until it fails or gets slow, and the next one from then on.

    Args:
        patience: The Krylov iterations on one matrix that cost as much as the second inverse.
        omitted: Why there is no further inverse, for the message if all fail.
    """

    def __init__(self, parts: Sequence[Inverse], patience: float = inf, omitted: str = "") -> None:
        self.parts, self._omitted = parts, omitted
        self._patience = patience if len(parts) > 1 else inf
        self.label = "the first that succeeds"
        self.label += f", until a step takes over {patience:.0f} iterations" * (
            self._patience < inf
        )
        self.label += f" ({omitted})" * bool(omitted)
        self._spent = self._before = 0
        self._failure: LinearSolveError | None = None

    @property
    def name(self) -> str:
        """The method in use."""
        return self.parts[0].name

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, failed ones too."""
        return self._spent + self.parts[0].iterations

    def prepare(self, system: Submatrix) -> None:
        """Take on a new matrix, which is set up when a solve needs it."""
        if self.iterations - self._before > self._patience:
            self._give_way()
        self._system, self._is_prepared, self._before = system, False, self.iterations

    def solve(
        self, rhs: BlockVector, reduction: float = ROUGH, accuracy: float = inf
    ) -> BlockVector:
        """Solve with the first inverse that can. A failure names those before it."""
        while True:
            try:
                if not self._is_prepared:
                    self.parts[0].prepare(self._system)
                    self._is_prepared = True
                return self.parts[0].solve(rhs, reduction, accuracy)
            except LinearSolveError as error:
                self._failure = LinearSolveError().after(error).after(self._failure)
            if len(self.parts) == 1:
                raise LinearSolveError(self._omitted).after(self._failure)
            self._give_way()

    def _give_way(self) -> None:
        self._spent += self.parts[0].iterations
        self.parts, self._patience, self._is_prepared = self.parts[1:], inf, False
