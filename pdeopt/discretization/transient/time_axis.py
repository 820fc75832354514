"""Time as the `Axis` of a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.errors import ProblemError
from pdeopt.model.measurements import Measurements
from pdeopt.model.problem import Problem, controls_of, varying_controls_of
from pdeopt.model.stepping import Stepping
from pdeopt.model.time import CRANK_NICOLSON, is_over_all_time, move_to, varies
from pdeopt.parallel import Array, Indices, differ_between_ranks


class TimeAxis:
    """Equal steps, each coupled to the one before. Step 0 ends at t = 0."""

    def __init__(self, problem: Problem) -> None:
        self._stepping = stepping = Stepping(problem)
        self._time, self.problem = stepping.time, stepping.problem
        self.steps, self.duration = self._time.steps, self._time.end
        self.earlier: Mapping[fem.Function, fem.Function] = stepping.earlier
        self.initial: Sequence[Any] = stepping.initial
        self.terminal: ufl.Form | None = stepping.terminal
        self._steady = set(controls_of(problem)) - set(varying_controls_of(problem))

    def move_to(self, step: int) -> None:
        """Set the data to their values at the step's end."""
        move_to(self._time, step)

    def varies(self, form: Any) -> bool:
        """Whether it contains the time or a series."""
        return varies(self._time, form)

    def label(self, step: int) -> str:
        """The time at the step's end."""
        return f"t = {self.duration * step / self.steps:g}"

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """With Δt on the equation too, the adjoint tends to that of the continuous problem."""
        return form if form.empty() else self._time._length * form

    def is_total(self, form: ufl.Form) -> bool:
        """Whether it comes from `Time.integral`."""
        return is_over_all_time(self._time, form)

    def times_of(self, function: fem.Function | None) -> Array | None:
        """With Crank-Nicolson, a step's one value belongs to its middle."""
        if function is None:
            return self._time.times
        if function in self._steady:
            return None
        is_held = function not in self.earlier or self._stepping.is_held(function)
        lag = 0.5 * (is_held and self._time.scheme == CRANK_NICOLSON) * self.duration / self.steps
        return self._time.times - lag

    def interpolation(self, source: Measurements, name: str) -> tuple[Indices, Array]:
        """Between the ends of two steps, a reading is interpolated linearly. Collective."""
        times = np.ravel(self.duration if source.times is None else source.times)
        if differ_between_ranks(self._time.domain.mesh.comm, times):
            raise ProblemError(f"The times of {name} differ between the ranks.")
        places = times * (self.steps / self.duration)
        # A time within rounding of a step's end means that end.
        places = np.where(np.abs(places - places.round()) < 1e-9, places.round(), places)
        steps = np.unique([np.floor(places), np.ceil(places)]).astype(int)
        return steps, np.maximum(1 - np.abs(places[:, None] - steps), 0.0)
