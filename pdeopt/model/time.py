"""The time axis of a problem, its derivative, and the data that change along it."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from pdeopt.domain.domain import Domain, refinements_of
from pdeopt.errors import ProblemError
from pdeopt.failures import on_each
from pdeopt.parallel import Array

IMPLICIT_EULER, CRANK_NICOLSON = "implicit-euler", "crank-nicolson"


class Earlier:
    """Stands for the value of `source` one step ago, until a Problem says what that is."""

    source: Any
    time: "Time"


class _EarlierFunction(Earlier, ufl.Coefficient):
    pass


class _EarlierConstant(Earlier, ufl.Constant):
    pass


class _ChangingFunction(fem.Function):
    time: "Time"


class _ChangingConstant(fem.Constant):
    time: "Time"


class Time:
    """Equal steps from 0 to `end`. Pass it to `Problem(time=...)`. Collective.

    Args:
        domain: That of the problem.
        end: The last time.
        steps: Their number.
        scheme: "implicit-euler", or "crank-nicolson", which is the trapezoidal rule.
        refine_by: The steps are multiplied by this for each refinement that led to the domain.

    Attributes:
        t: The time, as a Constant for forms, bounds and boundary values.
        steps: Their number on this domain.
    """

    domain: Domain
    end: float
    steps: int
    scheme: str
    refine_by: int
    t: fem.Constant
    _length: fem.Constant
    _whole: fem.Constant

    def __init__(
        self,
        domain: Domain,
        end: float,
        steps: int,
        scheme: str = IMPLICIT_EULER,
        *,
        refine_by: int = 1,
    ) -> None:
        if not isinstance(domain, Domain):
            raise ProblemError("The first argument of Time must be a pdeopt.Domain.")
        comm = domain.mesh.comm
        on_each(comm, lambda: _check_steps(end, steps, scheme, refine_by))
        if len(set(comm.allgather((end, steps, scheme, refine_by)))) > 1:
            raise ProblemError("The arguments of Time differ between the ranks.")
        self.domain, self.end, self.scheme = domain, float(end), scheme
        self.refine_by = int(refine_by)
        self.steps = int(steps) * self.refine_by ** len(list(refinements_of(domain)))
        # As a Constant, the length of a step is not compiled into the forms.
        self._length = fem.Constant(domain.mesh, self.end / self.steps)
        self._whole = fem.Constant(domain.mesh, 1.0)
        self.t = _ChangingConstant(domain.mesh, 0.0)
        self.t.time = self
        self._before: dict[Any, Any] = {self.t: fem.Constant(domain.mesh, 0.0)}
        self._series: dict[Any, list[Any]] = {}

    @property
    def times(self) -> Array:
        """The end of each step."""
        return self.end * (np.arange(1, self.steps + 1) / self.steps)

    def derivative(self, expression: Any) -> Any:
        """∂/∂t of a state or of an expression in it: its change over a step, divided by Δt."""
        if not isinstance(expression, ufl.core.expr.Expr) or any(
            argument.number() == 0 for argument in extract_arguments(expression)
        ):
            raise ProblemError(
                "time.derivative takes a state or an expression in it, without a test function."
            )
        if placeholders_in(expression):
            raise ProblemError(
                "time.derivative is of first order only. Make the rate a state of its own."
            )
        earlier: dict[Any, Earlier] = {
            f: _EarlierFunction(f.ufl_function_space())
            for f in (*extract_coefficients(expression), *extract_arguments(expression))
        }
        for constant in extract_constants(expression):
            earlier[constant] = _EarlierConstant(constant.ufl_domain(), constant.ufl_shape)
        for source, placeholder in earlier.items():
            placeholder.source, placeholder.time = source, self
        return (expression - ufl.replace(expression, earlier)) / self._length

    def series(self, values: Iterable[Any]) -> Any:
        """A Function or Constant that takes these values, one for the end of each step.

        Args:
            values: Functions in one space, or numbers. One more at the front is that at t = 0,
                for which the first step's serves otherwise.
        """
        values = list(values) if np.iterable(values) else []
        if len(values) not in (self.steps, self.steps + 1):
            raise ProblemError(
                f"time.series takes a value for each of the {self.steps} steps, and perhaps one "
                f"for t = 0, but has {len(values)}."
            )
        if isinstance(values[0], fem.Function):
            _check_functions(self.domain, values)
            now, before = (_ChangingFunction(values[0].function_space) for _ in range(2))
        else:
            values = list(_numbers(values))
            now, before = (_ChangingConstant(self.domain.mesh, values[0].copy()) for _ in range(2))
        self._series[now] = values[: self.steps + 1 - len(values)] + values
        self._before[now], now.time = before, self
        return now

    def integral(self, form: ufl.Form) -> ufl.Form:
        """The form's integral over all time, for `IntegralBounds`."""
        if not isinstance(form, ufl.Form):
            raise ProblemError("time.integral takes a form, such as u * domain.dx.")
        return self._whole * form


def _check_steps(end: float, steps: int, scheme: str, refine_by: int) -> None:
    if not (isinstance(end, Real) and 0 < float(end) < np.inf):
        raise ProblemError(f"The end of Time must be a positive number, not {end!r}.")
    for name, number in (("steps", steps), ("refine_by", refine_by)):
        if not isinstance(number, Integral) or number < 1:
            raise ProblemError(f"{name} must be a whole number from 1 on, not {number!r}.")
    if scheme not in (IMPLICIT_EULER, CRANK_NICOLSON):
        raise ProblemError(
            f"scheme must be {IMPLICIT_EULER!r} or {CRANK_NICOLSON!r}, not {scheme!r}."
        )


def _check_functions(domain: Domain, values: list[Any]) -> None:
    for value in values:
        if not (
            isinstance(value, fem.Function)
            and value.function_space.mesh.ufl_domain() == domain.mesh.ufl_domain()
            and value.ufl_element() == values[0].ufl_element()
            and not value.function_space.component()
        ):
            raise ProblemError("The Functions of time.series must share a space on the domain.")


def _numbers(values: list[Any]) -> Array:
    try:
        return np.array([v.value if isinstance(v, fem.Constant) else v for v in values], float)
    except (TypeError, ValueError):
        raise ProblemError("time.series takes Functions, or numbers of one shape.") from None


def terminals_of(form: Any) -> list[Any]:
    """The Functions and Constants in a form or expression."""
    if isinstance(form, ufl.Form):
        return [*form.coefficients(), *form.constants()]
    return [*extract_coefficients(form), *extract_constants(form)]


def time_of(terminal: Any) -> Time | None:
    """The Time whose `t` or `series` this Function or Constant is."""
    is_changing = isinstance(terminal, _ChangingFunction | _ChangingConstant)
    return getattr(terminal, "time", None) if is_changing else None


def placeholders_in(form: Any) -> list[Earlier]:
    """The placeholders for earlier values that `Time.derivative` has put into a form."""
    return [terminal for terminal in terminals_of(form) if isinstance(terminal, Earlier)]


def changing_data(time: Time) -> set[Any]:
    """The Functions and Constants that `move_to` sets."""
    return {*time._before, *time._before.values()}


def varies(time: Time, form: Any) -> bool:
    """Whether a form or expression contains data that change from step to step."""
    return not changing_data(time).isdisjoint(terminals_of(form))


def is_over_all_time(time: Time, form: Any) -> bool:
    """Whether a form or an integral comes from `Time.integral`."""
    return time._whole in extract_constants(form)


def move_to(time: Time, step: int) -> None:
    """Set the data to their values at the end of this step. Step 0 ends at t = 0."""
    for number, holders in ((step, time._before.keys()), (max(step - 1, 0), time._before.values())):
        for source, holder in zip(time._before, holders, strict=True):
            if source is time.t:
                holder.value = time.end * (number / time.steps)
            elif isinstance(holder, fem.Constant):
                holder.value = time._series[source][number]
            else:
                holder.x.array[:] = time._series[source][number].x.array
