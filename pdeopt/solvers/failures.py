"""How a method may fail. Each is raised on every rank."""

from pdeopt.linalg.solver import LinearSolveError


class Stalled(Exception):  # noqa: N818
    """The steps make no progress, or too little."""


class Unbounded(Stalled):
    """The objective falls without end along a ray of feasible points."""


class Infeasible(Exception):  # noqa: N818
    """The constraints cannot all hold, or no point was found at which they do."""

    def __init__(self, *, is_proven: bool = True) -> None:
        self.is_proven = is_proven


FAILURES = (Stalled, Infeasible, LinearSolveError)
