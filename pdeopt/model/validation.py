"""Mistakes that show in a problem's statement. The checks are symbolic, so all ranks agree."""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of
from pdeopt.errors import ProblemError
from pdeopt.model.conditions import (
    Dirichlet,
    IntegralBounds,
    PointwiseConstraint,
)
from pdeopt.model.expressions import (
    as_expression,
    check_number,
    components_of,
    contains,
    degree_in,
    expanded,
    with_parts_resolved,
)

if TYPE_CHECKING:
    from pdeopt.model.problem import Problem


def as_tuple(items: Any) -> tuple[Any, ...]:
    """None, one item or several as a tuple."""
    if items is None:
        return ()
    is_single = isinstance(items, ufl.core.expr.Expr | ufl.Constant) or not np.iterable(items)
    return (items,) if is_single else tuple(items)


def check_problem(problem: "Problem") -> None:
    """Raise a `ProblemError` that names the first mistake."""
    domain, state, controls = problem.domain, problem.state, as_tuple(problem.control)
    if not isinstance(domain, Domain):
        raise ProblemError("The first argument must be a pdeopt.Domain: try pdeopt.Domain(mesh).")
    unknowns = [state, *controls]
    for role, function in [("state", state), *(("control", control) for control in controls)]:
        _check_function(domain, role, function)
    if len(set(unknowns)) < len(unknowns):
        raise ProblemError("The state and each control must be different Functions.")

    _check_sparsity(as_tuple(problem.sparsity), len(controls))

    if not controls:
        _check_obstacle_problem(problem)
        return
    objective = _checked_form(domain, "objective", problem.objective, unknowns, None)
    equation = _checked_form(domain, "equation", problem.equation, unknowns, state.function_space)
    bounded = [_checked_constraint(domain, c, unknowns) for c in problem.constraints]
    values = [
        with_parts_resolved(_checked_condition(domain, bc, state), unknowns) for bc in problem.bcs
    ]
    if not contains(equation, [state]):
        raise ProblemError("The equation does not contain the state. Write it with that Function.")
    if not any(contains(form, [state]) for form in (objective, *bounded)):
        raise ProblemError("The objective does not contain the state, and no constraint does.")
    for control in controls:
        if not any(contains(form, [control]) for form in (equation, *values)):
            raise ProblemError("The equation does not contain the control, so it has no effect.")


def _check_sparsity(weights: tuple[Any, ...], controls: int) -> None:
    for weight in weights:
        check_number(weight, "sparsity")
    if not controls and any(as_expression(weight, "sparsity") != 0 for weight in weights):
        raise ProblemError("sparsity is a cost of the control, and this problem has none.")
    if len(weights) not in (0, 1, controls):
        raise ProblemError(
            f"sparsity takes one weight, or one for each of the {controls} controls."
        )


def _check_obstacle_problem(problem: "Problem") -> None:
    domain, state = problem.domain, problem.state
    if (problem.objective is None) == (problem.equation is None):
        raise ProblemError(
            "A problem without a control is an obstacle problem, and takes either an objective or "
            "an equation. For optimal control, pass control=."
        )
    role, space = (
        ("objective", None) if problem.equation is None else ("equation", state.function_space)
    )
    form = _checked_form(domain, role, getattr(problem, role), [state], space)
    if not contains(form, [state]):
        raise ProblemError(f"The {role} does not contain the state. Write it with that Function.")
    if role == "objective" and degree_in(form, [state]) < 2:
        raise ProblemError(
            "The energy of an obstacle problem must be more than linear in the state."
        )
    for constraint in problem.constraints:
        _checked_constraint(domain, constraint, [state])
    for bc in problem.bcs:
        _checked_condition(domain, bc, state)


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
        remedies = {ufl.equation.Equation: "Write a == L as a - L.", type(None): "It is missing."}
        remedy = remedies.get(type(form), "Multiply it by a measure, such as domain.dx.")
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
            "write the state itself in the trial function's place."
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
        if degree_in(form, unknowns) != 1:
            raise ProblemError(
                "The form of IntegralBounds must contain the state or the control, and be affine "
                "in them. Put other functionals into the objective."
            )
        return form
    if not isinstance(constraint, PointwiseConstraint):
        raise ProblemError(
            "constraints takes Bounds, NormBound and IntegralBounds, "
            f"not a {type(constraint).__name__}."
        )
    kind = type(constraint).__name__
    expression = with_parts_resolved(as_expression(constraint.expression, kind), unknowns)
    _check_mesh(domain, f"The expression of {kind}", expression)
    degree = degree_in(expression, unknowns)
    if degree == 0:
        raise ProblemError(f"The expression of {kind} contains neither the state nor the control.")
    if degree > 1:
        raise ProblemError(
            f"The expression of {kind} must be affine in the state and the control. "
            "For a magnitude, use two-sided Bounds or a NormBound."
        )
    for bound in constraint.data():
        limit = with_parts_resolved(as_expression(bound, "A bound"), unknowns)
        _check_mesh(domain, f"A bound of {kind}", limit)
        if contains(limit, unknowns):
            raise ProblemError(
                "A bound must not contain the state or the control. "
                "Move it into the expression: u ≤ y is Bounds(u - y, upper=0)."
            )
    return expression


def _checked_condition(domain: Domain, bc: Any, state: fem.Function) -> Any:
    if isinstance(bc, fem.DirichletBC):
        if not state.function_space._cpp_object.contains(bc.function_space):
            raise ProblemError("A DirichletBC must belong to the state's space.")
        return ufl.zero()
    if not isinstance(bc, Dirichlet):
        raise ProblemError(f"bcs takes Dirichlet conditions, not a {type(bc).__name__}.")
    if not components_of(bc.function, state):
        raise ProblemError(
            "Dirichlet applies to the state or to components of it. "
            "To fix the control somewhere, use Bounds with equal bounds."
        )
    value = as_expression(bc.value, "The value of a Dirichlet condition")
    _check_mesh(domain, "The value of a Dirichlet condition", value)
    if contains(with_parts_resolved(value, [state]), [state]):
        raise ProblemError("The value of a Dirichlet condition must not contain the state.")
    return value
