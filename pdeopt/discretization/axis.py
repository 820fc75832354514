"""The axis over which the forms of one step repeat. A steady problem has a single step."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import ufl
from dolfinx import fem

from pdeopt.model.measurements import Measurements
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, Indices


class Axis(Protocol):
    """All that the discretization knows of time. The steps count from 1.

    Attributes:
        problem: That of one step.
        duration: The sum of the steps' weights in an integral over the axis.
        earlier: For each state, the Function that holds the step before, if steps are coupled.
        initial: For each of those, the value before the first step.
        terminal: A cost of the last step alone.
    """

    problem: Problem
    steps: int
    duration: float
    earlier: Mapping[fem.Function, fem.Function]
    initial: Sequence[Any]
    terminal: ufl.Form | None

    def move_to(self, step: int) -> None:
        """Set the data to their values in this step."""

    def varies(self, form: Any) -> bool:
        """Whether a form or an expression contains data that `move_to` changes."""

    def label(self, step: int) -> str:
        """The step in the user's terms, for messages. It is empty if there is nothing to say."""

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """The form times the step's weight."""

    def is_total(self, form: ufl.Form) -> bool:
        """Whether the user means the form's integral over the axis, and not each step's value."""

    def times_of(self, function: fem.Function | None) -> Array | None:
        """The time of each step's value of an unknown, or of a constraint for None.

        A function with one value for all steps has no times.
        """

    def interpolation(self, source: Measurements, name: str) -> tuple[Indices, Array] | None:
        """The steps that readings need, and each reading's shares of them, if they have times."""


class Steady:
    """The `Axis` of length one."""

    steps, duration = 1, 1.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.earlier: Mapping[fem.Function, fem.Function] = {}
        self.initial: Sequence[Any] = ()
        self.terminal: ufl.Form | None = None

    def move_to(self, step: int) -> None:
        """The data never change."""

    def varies(self, form: Any) -> bool:
        """No form does."""
        return False

    def label(self, step: int) -> str:
        """The one step needs no name."""
        return ""

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """The weight is one."""
        return form

    def is_total(self, form: ufl.Form) -> bool:
        """The one step is the whole axis."""
        return True

    def times_of(self, function: fem.Function | None) -> None:
        """No function has times."""

    def interpolation(self, source: Measurements, name: str) -> None:
        """No reading has a time."""
