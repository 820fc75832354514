"""How a method may fail. Each is raised on every rank, and keeps what failed before it."""

from pdeopt.linalg.failures import Failure


class Stalled(Failure):
    """The steps make no progress, or too little."""


class Unpromising(Stalled):
    """Another method would be faster. Nothing has gone wrong, so it gives no reason."""


class Unbounded(Stalled):
    """The objective falls without end along a ray of feasible points."""


class Infeasible(Failure):
    """The constraints cannot all hold, or no point was found at which they do."""

    def __init__(self, *, is_proven: bool = True) -> None:
        super().__init__("no feasible point was found")
        self.is_proven = is_proven
