"""Failures that keep their causes. Each is raised on every rank."""

from typing import Self


class Failure(Exception):  # noqa: N818
    """A method has given up. Its message also says what failed before it."""

    _earlier: tuple[str, ...] = ()

    def after(self, earlier: "Failure | None") -> Self:
        """This failure, as one that the earlier one led to.

        Only the words are kept, since an exception's frames would hold on to their arrays.
        """
        if earlier is not None:
            self._earlier = (*self._earlier, *earlier.reasons)
        return self

    @property
    def reasons(self) -> list[str]:
        """What went wrong, the latest first."""
        return [reason for reason in dict.fromkeys([super().__str__(), *self._earlier]) if reason]

    def __str__(self) -> str:
        return "; before that, ".join(self.reasons)


class LinearSolveError(Failure):
    """A linear system could not be solved."""
