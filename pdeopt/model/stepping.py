"""One step of a time-dependent problem, as forms in the states at its two ends."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_indices

from pdeopt.model.conditions import Dirichlet, IntegralBounds
from pdeopt.model.expressions import (
    as_expression,
    contains,
    expanded,
    scalars_of,
    with_parts_resolved,
)
from pdeopt.model.problem import (
    Problem,
    boundary_value,
    equations_of,
    initial_values_of,
    states_of,
    unknowns_of,
)
from pdeopt.model.time import CRANK_NICOLSON, Time, is_over_all_time, placeholders_in


class Stepping:
    """The scheme, applied to a problem's forms.

    Implicit Euler takes a form at the step's end, and Crank-Nicolson the mean of both ends. A
    control has one value for the whole step. So has a state whose rate no equation contains, such
    as a pressure, and it then needs no initial value.

    Attributes:
        earlier: For each state, the Function that holds it at the start of the step.
        problem: The problem of one step, to which these are data.
        terminal: The cost at the end, or None.
        initial: For each state, its value at t = 0.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.time is not None
        self.time: Time = problem.time
        self._unknowns, states = unknowns_of(problem), states_of(problem)
        self.earlier = {y: fem.Function(y.function_space) for y in states}
        self._back = self.time._before | self.earlier
        pairs = list(zip(equations_of(problem), states, strict=True))
        at_end = [self._at_end(form, state) for form, state in pairs]
        self._at_start = {y: _held(y, before, at_end) for y, before in self.earlier.items()}

        self.problem = step = copy(problem)
        step.equation = tuple(self._over_step(form, state) for form, state in pairs)
        step.objective = None if problem.objective is None else self._over_step(problem.objective)
        step.constraints = tuple(map(self._constraint, problem.constraints))
        step.measurements = tuple(map(self._with_expression, problem.measurements))
        step.bcs = tuple(
            replace(bc, value=boundary_value(problem, bc)) if isinstance(bc, Dirichlet) else bc
            for bc in problem.bcs
        )
        self.terminal = None if problem.terminal is None else self._at_end(problem.terminal)
        self.initial = [self._at_end(value) for value in initial_values_of(problem)]

    def is_held(self, state: fem.Function) -> bool:
        """Whether the state has one value for the whole step."""
        return self._at_start[state] is state

    def _constraint(self, constraint: Any) -> Any:
        if not isinstance(constraint, IntegralBounds):
            return self._with_expression(constraint)
        rule = self._over_step if is_over_all_time(self.time, constraint.form) else self._at_end
        return replace(constraint, form=rule(constraint.form))

    def _with_expression(self, source: Any) -> Any:
        expression = as_expression(source.expression, "An expression")
        if not placeholders_in(expression):
            return source
        return replace(source, expression=self._at_end(expression))

    def _at_end(self, form: Any, state: fem.Function | None = None) -> Any:
        sources = self._sources(form, state)
        earlier = {key: ufl.replace(source, self._back) for key, source in sources.items()}
        form = with_parts_resolved(form, self._unknowns)
        return ufl.replace(form, earlier) if earlier else form

    def _over_step(self, form: ufl.Form, state: fem.Function | None = None) -> ufl.Form:
        at_end = self._at_end(form, state)
        if self.time.scheme != CRANK_NICOLSON:
            return at_end
        # The start of a step is the end of a step backwards, over which the rates are the same.
        backwards = self._back | self._at_start | self._sources(form, state)
        backwards[self.time._length] = -self.time._length
        return 0.5 * at_end + 0.5 * ufl.replace(
            with_parts_resolved(form, self._unknowns), backwards
        )

    def _sources(self, form: Any, state: fem.Function | None) -> dict[Any, Any]:
        """What each placeholder is the earlier value of. A trial function means the state."""
        return {
            placeholder: state
            if isinstance(placeholder.source, ufl.Argument)
            else with_parts_resolved(placeholder.source, self._unknowns)
            for placeholder in placeholders_in(form)
        }


def _held(state: fem.Function, earlier: fem.Function, equations: list[ufl.Form]) -> Any:
    """The earlier state, but with the state's own values in the fields that have no rate."""
    element = state.ufl_element()
    if not any(contains(form, [earlier]) for form in equations):
        return state
    if not element.is_mixed:
        return earlier
    sizes = [part.reference_value_size for part in element.sub_elements]
    fields, before, now = np.repeat(range(len(sizes)), sizes), *map(scalars_of, (earlier, state))
    if len(fields) != len(now):
        return earlier

    def has_rate(field: int) -> bool:
        alone = ufl.as_vector([y if f == field else 0 for y, f in zip(before, fields, strict=True)])
        forms = (expanded(ufl.replace(form, {earlier: alone})) for form in equations)
        return any(contains(expand_indices(form), [earlier]) for form in forms)

    rates = list(map(has_rate, range(len(sizes))))
    return ufl.as_vector([(before if rates[f] else now)[k] for k, f in enumerate(fields)])
