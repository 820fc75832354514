"""Questions about UFL expressions."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from pdeopt.errors import ProblemError
from pdeopt.model.constants import ConstantControl
from pdeopt.parallel import Array

type Expression = Any
"""A UFL expression, or a number, array or tuple that stands for one."""

_ABBREVIATIONS = (
    classes.CompoundTensorOperator,
    classes.Derivative,
    classes.Conj,
    classes.Real,
    classes.Imag,
    classes.ComplexValue,
)
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
)


def as_expression(value: Expression, role: str) -> ufl.core.expr.Expr:
    """The value as a UFL expression without test or trial functions."""
    try:
        is_array = isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, object))
        expression = ufl.as_tensor(_nested(value)) if is_array else ufl.as_ufl(_plain(value))
    except (ValueError, TypeError):
        expression = None
    if not isinstance(expression, ufl.core.expr.Expr):
        raise ProblemError(
            f"{role} must be a number, a Constant, a Function or a UFL expression, "
            f"not a {type(value).__name__}."
        )
    if ufl.algorithms.extract_arguments(expression):
        raise ProblemError(f"{role} must not contain a test or trial function.")
    return expression


def _nested(value: Expression) -> list[Any]:
    return value.tolist() if isinstance(value, np.ndarray) else list(value)


def _plain(value: Expression) -> Expression:
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def check_number(value: Expression, role: str) -> None:
    """Raise unless the value is one number for the whole domain."""
    expression = as_expression(value, role)
    if expression.ufl_shape or not is_uniform(expression):
        raise ProblemError(f"{role} must be a number or a scalar Constant.")


def is_uniform(expression: Any) -> bool:
    """Whether the expression is made of numbers and Constants, and so needs no compiling."""
    plain = (fem.Constant, classes.ConstantValue, classes.MultiIndex)
    return all(isinstance(terminal, plain) for terminal in traverse_unique_terminals(expression))


def uniform_value(expression: Any) -> Array:
    """The flat value of an expression that `is_uniform`."""
    if isinstance(expression, fem.Constant):
        return np.asarray(expression.value, dtype=float).ravel()
    values = {c: np.asarray(c.value, float).tolist() for c in extract_constants(expression)}
    numbers = {constant: as_expression(value, "A Constant") for constant, value in values.items()}
    scalars = scalars_of(ufl.replace(expression, numbers))
    return np.array([scalar(()) for scalar in scalars], dtype=float)


def expanded(form: Any) -> Any:
    """The form or expression in index notation, with its derivatives carried out."""
    roots = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
    if all(_is_expanded(node) for root in roots for node in unique_post_traversal(root)):
        return form
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(form)))


def _is_expanded(node: Any) -> bool:
    if isinstance(node, classes.Grad):
        return isinstance(node.ufl_operands[0], classes.FormArgument | classes.Grad)
    return not isinstance(node, _ABBREVIATIONS)


def derivative_of(form: ufl.Form, function: fem.Function, direction: ufl.Argument) -> ufl.Form:
    """The derivative of an `expanded` form, which is expanded too.

    UFL is slow, and would differentiate all the data only to find zero. So symbols stand in for
    the parts that do not contain the function.
    """
    integrals = []
    for integral in form.integrals():
        if contains(integral, [function]):
            integrand, data = _with_data_hidden(integral, function)
            change = ufl.derivative(integrand, function, direction)
            integrand = ufl.replace(apply_derivatives(change), data)
            if not isinstance(integrand, classes.Zero):
                integrals.append(integral.reconstruct(with_branches_apart(integrand)))
    return ufl.Form(integrals)


def with_branches_apart(expression: Any) -> Any:
    """The expression with each conditional of test or trial functions as a sum of its branches.

    FFCx fails if both branches hold such functions, and not the same components of them.
    """
    if not ufl.algorithms.extract_type(expression, classes.Conditional):
        return expression
    rebuilt: dict[Any, Any] = {}
    has_argument: dict[Any, bool] = {}
    for node in unique_post_traversal(expression):
        old = node.ufl_operands
        parts = tuple(rebuilt[part] for part in old)
        has_argument[node] = isinstance(node, ufl.Argument) or any(map(has_argument.get, old))
        if isinstance(node, classes.Conditional) and all(map(has_argument.get, old[1:])):
            condition, first, second = parts
            zero = classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
            rebuilt[node] = classes.Conditional(condition, first, zero) + classes.Conditional(
                condition, zero, second
            )
        else:
            is_same = all(part is before for part, before in zip(parts, old, strict=True))
            rebuilt[node] = node if is_same else node._ufl_expr_reconstruct_(*parts)
    return rebuilt[expression]


def _with_data_hidden(integral: ufl.Integral, function: fem.Function) -> tuple[Any, dict[Any, Any]]:
    """The integrand with symbols for its scalar data, and what each symbol stands for."""
    varies: dict[Any, bool] = {}
    symbols: dict[Any, Any] = {}
    for node in unique_post_traversal(integral.integrand()):
        parts = node.ufl_operands
        varies[node] = (
            node is function or isinstance(node, ufl.Argument) or any(map(varies.get, parts))
        )
        for part in parts if varies[node] else ():
            is_scalar = isinstance(part, classes.Operator) and not isinstance(
                part, classes.Condition
            )
            if is_scalar and not (varies[part] or part.ufl_shape or part.ufl_free_indices):
                symbols.setdefault(part, ufl.Constant(integral.ufl_domain()))
    hidden = ufl.replace(integral.integrand(), symbols)
    return hidden, {symbol: part for part, symbol in symbols.items()}


def at_zero(form: Any, functions: Collection[fem.Function]) -> Any:
    """An `expanded` form or expression in which the functions are zero."""
    return ufl.replace(form, {function: ufl.zero(*function.ufl_shape) for function in functions})


def contains(form: Any, functions: Collection[fem.Function]) -> bool:
    """Whether a form or expression contains one of the functions."""
    return not set(functions).isdisjoint(extract_coefficients(form))


def those_in(form: Any, functions: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
    """The functions that a form or expression contains, by name."""
    coefficients = set(extract_coefficients(form))
    return {name: function for name, function in functions.items() if function in coefficients}


def degree_in(form: Any, functions: Collection[fem.Function]) -> float:
    """The polynomial degree of a form or expression in the functions, or infinity."""
    return polynomial_degree(form, set(functions).__contains__)


def polynomial_degree(form: Any, is_variable: Callable[[Any], bool]) -> float:
    """The polynomial degree in the terminals that count as variables, or infinity."""
    form = expanded(form)
    roots = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
    degrees: dict[Any, float] = {}
    for root in roots:
        for node in unique_post_traversal(root):
            operands = [degrees[operand] for operand in node.ufl_operands]
            degrees[node] = _degree(node, operands) if operands else float(is_variable(node))
    return max((degrees[root] for root in roots), default=0.0)


def _degree(node: Any, operands: list[float]) -> float:
    if isinstance(node, _LINEAR) or not any(operands):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, classes.Conditional) and not operands[0]:
        return max(operands)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.ScalarValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return operands[0] * exponent
    return np.inf


def scalars_of(expression: Any) -> list[Any]:
    """The expression's components in a flat list."""
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


def unwrapped(item: Any) -> Any:
    """The compiled object of DOLFINx, whose versions differ in where they hand it out bare."""
    return getattr(item, "_cpp_object", item)


def components_of(expression: Expression, function: fem.Function) -> list[int] | None:
    """The function's flat component numbers if the expression is nothing but those, else None.

    `y`, `y[0]`, `y.sub(0)` and `ufl.split(y)[0]` all qualify.
    """
    if expression is function:
        return list(range(int(np.prod(function.ufl_shape))))
    if isinstance(expression, fem.Function):
        shares_values = unwrapped(expression.x) is unwrapped(function.x)
        return _subspace_components(expression, function) if shares_values else None
    if isinstance(expression, classes.Indexed) and expression.ufl_operands[0] is function:
        indices = expression.ufl_operands[1]
        if all(isinstance(index, classes.FixedIndex) for index in indices):
            return [int(np.ravel_multi_index([int(i) for i in indices], function.ufl_shape))]
    if isinstance(expression, classes.ListTensor):
        parts = [components_of(operand, function) for operand in expression.ufl_operands]
        if all(parts):
            return [component for part in parts for component in part or ()]
    return None


def _subspace_components(part: fem.Function, function: fem.Function) -> list[int]:
    element, first = function.ufl_element(), 0
    for index in part.function_space.component()[len(function.function_space.component()) :]:
        first += sum(sub.reference_value_size for sub in element.sub_elements[:index])
        element = element.sub_elements[index]
    return list(range(first, first + element.reference_value_size))


def with_parts_resolved(expression: Any, functions: Collection[fem.Function]) -> Any:
    """The form or expression with each `f.sub(i)` written as components of f.

    UFL takes such a part for an unrelated function, and would differentiate it to zero. The same
    goes for a Constant that is a control.
    """
    replacements = {f.constant: f for f in functions if isinstance(f, ConstantControl)}
    for part in extract_coefficients(expression):
        for function in functions:
            if part is not function and (components := components_of(part, function)):
                flat = scalars_of(function)
                entries = np.empty(len(components), dtype=object)
                for position, component in enumerate(components):
                    entries[position] = flat[component]
                replacements[part] = ufl.as_tensor(entries.reshape(part.ufl_shape).tolist())
    return ufl.replace(expression, replacements) if replacements else expression
