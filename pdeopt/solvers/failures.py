"""How a method may fail. Each is raised on every rank."""

from pdeopt.linalg.solver import LinearSolveError


class Stalled(Exception):  # noqa: N818
    """The steps make no progress, or too little."""


class Infeasible(Exception):  # noqa: N818
    """The constraints cannot all hold."""


FAILURES = (Stalled, Infeasible, LinearSolveError)
