"""Mistakes in what a problem says about time. All ranks find the same ones."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.errors import ProblemError
from pdeopt.model.conditions import Dirichlet, IntegralBounds
from pdeopt.model.expressions import as_expression, contains, degree_in, with_parts_resolved
from pdeopt.model.statement import Statement
from pdeopt.model.time import Time, is_over_all_time, placeholders_in, terminals_of, time_of, varies


def initial_values(
    given: Any, states: Sequence[fem.Function], unknowns: Sequence[fem.Function], *, is_list: bool
) -> list[Any]:
    """An expression of each state's shape. A scalar serves all states and components."""
    values = list(given) if is_list and isinstance(given, list | tuple) else [given] * len(states)
    if len(values) != len(states):
        raise ProblemError(f"initial takes one value, or one for each of the {len(states)} states.")
    expressions = []
    for value, state in zip(values, states, strict=True):
        value = with_parts_resolved(as_expression(value, "initial"), unknowns)
        if contains(value, states):
            raise ProblemError("initial must not contain the state. Pass a copy of it.")
        if degree_in(value, unknowns) > 1:
            raise ProblemError(
                "initial must be affine in the controls. Make the initial state itself the control."
            )
        if state.ufl_shape and not value.ufl_shape:
            filled = np.empty(state.ufl_shape, object)
            filled.fill(value)
            value = ufl.as_tensor(filled.tolist())
        if value.ufl_shape != state.ufl_shape:
            raise ProblemError(
                f"initial has shape {value.ufl_shape}, and the state {state.ufl_shape}."
            )
        expressions.append(value)
    return expressions


def check_time_arguments(problem: Statement, controls: Sequence[Any]) -> None:
    """Raise unless `time` is a `Time` that fits the problem, or no argument needs one."""
    time = problem.time
    if time is None:
        is_zero = isinstance(problem.initial, int | float) and problem.initial == 0
        if not is_zero or problem.terminal is not None or problem.steady:
            raise ProblemError("initial, terminal and steady need time=pdeopt.Time(...).")
        return
    if not isinstance(time, Time):
        raise ProblemError(f"time must be a pdeopt.Time, not a {type(time).__name__}.")
    if time.domain.mesh is not problem.domain.mesh:
        raise ProblemError("The Time belongs to another domain. Make it from the problem's own.")
    if not all(any(item is control for control in controls) for item in problem.steady):
        raise ProblemError("steady lists the controls that keep one value. It has something else.")
    if any(control in time._before for control in controls):
        raise ProblemError("time.t and a time.series are data, and cannot be controls.")
    if not controls:
        raise ProblemError("A problem in time needs a control. Obstacle problems are steady.")


def check_use_of_time(problem: Statement, varying: Sequence[fem.Function]) -> None:
    """Raise if a derivative, an integral or a reading is out of place.

    Args:
        varying: The controls that take a value in each step.
    """
    time = problem.time
    for role, part, may_have_rate in parts_of(problem):
        if time and any(time_of(terminal) not in (None, time) for terminal in terminals_of(part)):
            raise ProblemError(f"{role} contains data of another Time than the problem's.")
        for placeholder in placeholders_in(part):
            if placeholder.time is not time:
                raise ProblemError(
                    f"{role} contains time.derivative. Pass that same Time to Problem, as time=."
                )
            if not may_have_rate:
                raise ProblemError(f"{role} must not contain time.derivative.")
            if contains(with_parts_resolved(placeholder.source, varying), varying):
                raise ProblemError(
                    "time.derivative does not apply to a control. Make that a state, and its "
                    "rate the control."
                )
    for measured in problem.measurements:
        if measured.times is not None and time is None:
            raise ProblemError("Measurements with times need a Problem with time=.")
        if time and measured.times is not None:
            shares = np.asarray(measured.times, float) / time.end
            if np.any(np.abs(shares - 0.5) > 0.5 + 1e-12):
                raise ProblemError(f"The times of Measurements must lie from 0 to {time.end:g}.")
    if time is not None:
        _check_forms(problem, time)


def _check_forms(problem: Statement, time: Time) -> None:
    equations = problem.equation if isinstance(problem.equation, tuple) else [problem.equation]
    if not any(time._length in terminals_of(form) for form in equations):
        raise ProblemError("The problem has a time, but no equation contains time.derivative.")
    if any(is_over_all_time(time, f) for f in (*equations, problem.terminal) if f is not None):
        raise ProblemError("time.integral is for the form of IntegralBounds.")
    for constraint in (c for c in problem.constraints if isinstance(c, IntegralBounds)):
        if len({is_over_all_time(time, i) for i in constraint.form.integrals()}) > 1:
            raise ProblemError("time.integral must enclose the whole form of IntegralBounds.")
        bounds = (
            as_expression(b, "") for b in (constraint.lower, constraint.upper) if b is not None
        )
        if is_over_all_time(time, constraint.form) and any(varies(time, b) for b in bounds):
            raise ProblemError("The bounds on a time.integral must not depend on time.")
    weights = problem.sparsity if isinstance(problem.sparsity, list | tuple) else [problem.sparsity]
    if any(varies(time, as_expression(weight, "sparsity")) for weight in weights):
        raise ProblemError("sparsity must not depend on time.")


def parts_of(problem: Statement) -> Iterator[tuple[str, Any, bool]]:
    """Each form and expression, and whether it may contain a rate."""
    equations = problem.equation if isinstance(problem.equation, tuple) else [problem.equation]
    parts = [("The equation", form, True) for form in equations]
    parts += [("The objective", problem.objective, True), ("terminal", problem.terminal, True)]
    parts += [("The expression of Measurements", m.expression, True) for m in problem.measurements]
    parts += [("initial", value, False) for value in problem._initial]
    parts += [("A Dirichlet value", b.value, False) for b in problem.bcs if type(b) is Dirichlet]
    for c in problem.constraints:
        is_integral = isinstance(c, IntegralBounds)
        parts.append(("A constraint", c.form if is_integral else c.expression, True))
        parts += [("A bound", b, False) for b in ([c.lower, c.upper] if is_integral else c.data())]
    for role, part, may_have_rate in parts:
        if part is not None:
            is_form = isinstance(part, ufl.Form)
            yield role, part if is_form else as_expression(part, role), may_have_rate
