"""Mistakes that show in a problem's statement. All ranks find the same ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of, has_ghosts
from pdeopt.errors import ProblemError
from pdeopt.model.conditions import (
    Dirichlet,
    IntegralBounds,
    PointwiseConstraint,
    applies_to,
)
from pdeopt.model.expressions import (
    as_expression,
    check_number,
    contains,
    degree_in,
    derivative_of,
    expanded,
    unwrapped,
    with_parts_resolved,
)
from pdeopt.model.measurements import Measurements, arrays_of
from pdeopt.model.statement import Statement


def is_collection(items: Any) -> bool:
    """Whether the argument holds several items. A UFL vector can be iterated, but is one item."""
    return np.iterable(items) and not isinstance(items, ufl.core.expr.Expr | ufl.Constant)


def as_tuple(items: Any) -> tuple[Any, ...]:
    """None, one item or several as a tuple."""
    if items is None:
        return ()
    return tuple(items) if is_collection(items) else (items,)


def check_unknowns(domain: Domain, states: Sequence[Any], controls: Sequence[Any]) -> None:
    """Raise unless the states and controls are distinct unknowns on the domain's mesh."""
    if not isinstance(domain, Domain):
        raise ProblemError("The first argument must be a pdeopt.Domain: try pdeopt.Domain(mesh).")
    for state in states or [None]:
        _check_function(domain, "state", state)
    for control in controls:
        if isinstance(control, fem.Constant):
            _check_mesh(domain, "The control", control)
        else:
            _check_function(domain, "control", control)
    if len({*states, *controls}) < len(states) + len(controls):
        raise ProblemError("The state and each control must be different Functions.")


def residual_forms(given: Any, states: Sequence[fem.Function]) -> list[Any]:
    """The equations, with each `a == L` as a - L, and its state for its trial function."""
    equations = as_tuple(given)
    if equations and len(equations) != len(states):
        raise ProblemError(
            f"Each state takes one equation, but there are {len(equations)} for {len(states)}."
        )
    return [
        _residual_form(equation, state) if isinstance(equation, ufl.equation.Equation) else equation
        for equation, state in zip(equations, states, strict=False)
    ]


def _residual_form(equation: ufl.equation.Equation, state: fem.Function) -> ufl.Form:
    sides = []
    for side in (equation.lhs, equation.rhs):
        if isinstance(side, ufl.Form):
            trials = [a for a in ufl.algorithms.extract_arguments(side) if a.number() == 1]
            if any(trial.ufl_function_space() != state.function_space for trial in trials):
                raise ProblemError("The trial function of a == L must belong to the state's space.")
            sides.append(ufl.replace(side, dict.fromkeys(trials, state)))
        elif not (isinstance(side, ufl.ZeroBaseForm) or side == 0):
            raise ProblemError("Both sides of a == L must be UFL forms, or the right one 0.")
    return sides[0] - sides[1] if len(sides) == 2 else sides[0]


def check_problem(
    problem: Statement, states: Sequence[fem.Function], controls: Sequence[fem.Function]
) -> None:
    """Raise a `ProblemError` that names the first mistake."""
    domain, unknowns = problem.domain, [*states, *controls]
    _check_sparsity(as_tuple(problem.sparsity), len(controls))
    measured = [_checked_measurements(domain, m, unknowns) for m in problem.measurements]
    for value in problem._initial:
        _check_mesh(domain, "initial", value)
    if not controls:
        _check_obstacle_problem(problem, states)
        return
    costs = []
    if problem.terminal is not None:
        costs.append(_checked_form(domain, "terminal cost", problem.terminal, unknowns, None))
    if problem.objective is not None or not (costs or measured):
        costs.append(_checked_form(domain, "objective", problem.objective, unknowns, None))
    equations = [
        _checked_form(domain, "equation", form, unknowns, state.function_space)
        for form, state in zip(as_tuple(problem.equation) or [None], states, strict=False)
    ]
    conditions = measured + [_checked_constraint(domain, c, unknowns) for c in problem.constraints]
    values = [_checked_condition(domain, bc, states, controls) for bc in problem.bcs]
    if not all(any(contains(form, [state]) for form in equations) for state in states):
        raise ProblemError("The equation does not contain the state. Write it with that Function.")
    if not any(contains(form, states) for form in (*costs, *conditions)):
        raise ProblemError("The objective does not contain the state, and no constraint does.")
    for control in controls:
        acts = any(contains(form, [control]) for form in (*equations, *values, *problem._initial))
        others = [unknown for unknown in unknowns if unknown is not control]
        if not (acts or _meets(control, others, costs, conditions)):
            raise ProblemError(
                "The equation does not contain the control, and neither the objective nor a "
                "constraint ties it to another unknown. So it has no effect."
            )


def _meets(
    control: fem.Function,
    others: Sequence[fem.Function],
    costs: Sequence[ufl.Form],
    conditions: Sequence[Any],
) -> bool:
    """Whether the control's best value depends on another unknown, as that of a peak does."""
    test = ufl.TestFunction(control.function_space)
    slopes = [derivative_of(expanded(cost), control, test) for cost in costs]
    holding = [condition for condition in conditions if contains(condition, [control])]
    return any(contains(part, others) for part in (*slopes, *holding))


def _check_sparsity(weights: tuple[Any, ...], controls: int) -> None:
    for weight in weights:
        check_number(weight, "sparsity")
    if not controls and any(as_expression(weight, "sparsity") != 0 for weight in weights):
        raise ProblemError("sparsity is a cost of the control, and this problem has none.")
    if len(weights) not in (0, 1, controls):
        raise ProblemError(
            f"sparsity takes one weight, or one for each of the {controls} controls."
        )


def _check_obstacle_problem(problem: Statement, states: Sequence[fem.Function]) -> None:
    domain, state = problem.domain, states[0]
    if len(states) > 1:
        raise ProblemError("A problem without a control takes one state. Use a mixed space.")
    if problem.measurements:
        raise ProblemError("Measurements are fitted by a control, and this problem has none.")
    if (problem.objective is None) == (problem.equation is None):
        raise ProblemError(
            "A problem without a control is an obstacle problem, and takes either an objective or "
            "an equation. For optimal control, pass control=."
        )
    role, space = (
        ("objective", None) if problem.equation is None else ("equation", state.function_space)
    )
    form = _checked_form(domain, role, as_tuple(getattr(problem, role))[0], [state], space)
    if not contains(form, [state]):
        raise ProblemError(f"The {role} does not contain the state. Write it with that Function.")
    if role == "objective" and degree_in(form, [state]) < 2:
        raise ProblemError(
            "The energy of an obstacle problem must be more than linear in the state."
        )
    for constraint in problem.constraints:
        _checked_constraint(domain, constraint, [state])
    for bc in problem.bcs:
        _checked_condition(domain, bc, states, ())


def _check_function(domain: Domain, role: str, function: Any) -> None:
    if not isinstance(function, fem.Function):
        raise ProblemError(
            f"The {role} must be a dolfinx.fem.Function, not a {type(function).__name__}."
        )
    if function.function_space.component():
        raise ProblemError(f"The {role} must be a Function of its own, not a part of another.")
    _check_mesh(domain, f"The {role}", function)


def _check_mesh(domain: Domain, role: str, item: Any) -> None:
    if any(mesh != domain.mesh.ufl_domain() for mesh in ufl.domain.extract_domains(item)):
        raise ProblemError(
            f"{role} lives on another mesh than the domain. Build everything from domain.mesh."
        )


def _checked_form(
    domain: Domain, role: str, form: Any, unknowns: list[fem.Function], test_space: Any
) -> ufl.Form:
    if not isinstance(form, ufl.Form):
        remedy = "Multiply it by a measure, such as domain.dx."
        remedy = "It is missing." if form is None else remedy
        raise ProblemError(f"The {role} must be a UFL form. {remedy}")
    for integral in form.integrals():
        _check_mesh(domain, f"The {role}", integral)
        _check_region(domain, role, integral)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if test_space is None and spaces:
        raise ProblemError(f"The {role} must not contain a test or trial function.")
    if test_space is not None and spaces != [test_space]:
        raise ProblemError(
            f"The {role} must contain a test function of the state's space and no trial function: "
            "write the state itself in the trial function's place, or a == L."
        )
    try:
        check_form_arity(expanded(form), form.arguments())
    except ArityMismatch as error:
        raise ProblemError(
            f"Each term of the {role} must be linear in the test function."
        ) from error
    return with_parts_resolved(form, unknowns)


def _check_region(domain: Domain, role: str, integral: ufl.Integral) -> None:
    region, data = integral.subdomain_id(), integral.subdomain_data()
    if integral.integral_type() == "interior_facet" and not has_ghosts(domain.mesh):
        raise ProblemError(
            f"The {role} integrates over interior facets, which on several ranks needs ghost "
            "cells. Make the mesh with ghost_mode=dolfinx.mesh.GhostMode.shared_facet."
        )
    if region == "everywhere":
        return
    if data is None:
        raise ProblemError(
            f"The {role} integrates over tag {region} with a measure that knows no tags. "
            "Use domain.dx and domain.ds."
        )
    for tags in (cell_tags_of(domain), facet_tags_of(domain)):
        if data is tags.meshtags and not set(as_tuple(region)) <= set(
            tags.values(list(tags.groups))
        ):
            tags.values(region)


def _checked_constraint(domain: Domain, constraint: Any, unknowns: list[fem.Function]) -> Any:
    if isinstance(constraint, IntegralBounds):
        form = _checked_form(domain, "form of IntegralBounds", constraint.form, unknowns, None)
        if not contains(form, unknowns):
            raise ProblemError("The form of IntegralBounds must contain the state or the control.")
        _check_bounds(domain, "IntegralBounds", (constraint.lower, constraint.upper), unknowns)
        return form
    if not isinstance(constraint, PointwiseConstraint):
        raise ProblemError(
            "constraints takes Bounds, NormBound and IntegralBounds, "
            f"not a {type(constraint).__name__}."
        )
    kind = type(constraint).__name__
    expression = with_parts_resolved(as_expression(constraint.expression, kind), unknowns)
    _check_mesh(domain, f"The expression of {kind}", expression)
    if degree_in(expression, unknowns) == 0:
        raise ProblemError(f"The expression of {kind} contains neither the state nor the control.")
    _check_bounds(domain, kind, constraint.data(), unknowns)
    return expression


def _check_bounds(
    domain: Domain, kind: str, bounds: Sequence[Any], unknowns: list[fem.Function]
) -> None:
    for bound in (bound for bound in bounds if bound is not None):
        limit = with_parts_resolved(as_expression(bound, "A bound"), unknowns)
        _check_mesh(domain, f"A bound of {kind}", limit)
        if contains(limit, unknowns):
            raise ProblemError(
                "A bound must not contain the state or the control. "
                "Move it into the expression: u ≤ y is Bounds(u - y, upper=0)."
            )


def _checked_measurements(domain: Domain, measured: Any, unknowns: list[fem.Function]) -> Any:
    if not isinstance(measured, Measurements):
        raise ProblemError(f"measurements takes Measurements, not a {type(measured).__name__}.")
    role, dimension = "The expression of Measurements", domain.mesh.geometry.dim
    expression = with_parts_resolved(as_expression(measured.expression, role), unknowns)
    _check_mesh(domain, role, expression)
    if degree_in(expression, unknowns) == 0:
        raise ProblemError(f"{role} contains neither the state nor the control.")
    if (given := arrays_of(measured)[0].shape[1]) < dimension:
        raise ProblemError(
            f"The points of Measurements have {given} coordinates, and the mesh has {dimension}."
        )
    return expression


def _checked_condition(
    domain: Domain, bc: Any, states: Sequence[fem.Function], controls: Sequence[fem.Function]
) -> Any:
    if isinstance(bc, fem.DirichletBC):
        _check_native_condition(bc, states, controls)
        return ufl.zero()
    if not isinstance(bc, Dirichlet):
        raise ProblemError(f"bcs takes Dirichlet conditions, not a {type(bc).__name__}.")
    if not any(applies_to(bc, state) for state in states):
        raise ProblemError(
            "Dirichlet applies to the state or to components of it. "
            "To fix the control somewhere, use Bounds with equal bounds."
        )
    value = as_expression(bc.value, "The value of a Dirichlet condition")
    _check_mesh(domain, "The value of a Dirichlet condition", value)
    value = with_parts_resolved(value, [*states, *controls])
    if contains(value, states):
        raise ProblemError("The value of a Dirichlet condition must not contain the state.")
    return value


def _check_native_condition(
    bc: fem.DirichletBC, states: Sequence[fem.Function], controls: Sequence[fem.Function]
) -> None:
    owners = [state for state in states if applies_to(bc, state)]
    if not owners:
        raise ProblemError("A DirichletBC must belong to the state's space.")
    if len(owners) > 1:
        raise ProblemError("A DirichletBC cannot tell states in one space apart. Use Dirichlet.")
    if any(unwrapped(bc.g) is unwrapped(getattr(u, "constant", u)) for u in controls):
        raise ProblemError("A DirichletBC hides the control from the adjoint. Use Dirichlet.")
