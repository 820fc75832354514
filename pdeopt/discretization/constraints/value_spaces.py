"""The finite element whose dof points a constraint is imposed at."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from pdeopt.discretization.spaces.numbering import nodal_components
from pdeopt.model.expressions import components_of, expanded, scalars_of


def nodal_space(expression: Any, functions: Sequence[fem.Function]) -> fem.FunctionSpace:
    """The finest element of those components of the functions that the expression contains.

    An expression that jumps between cells gets the element's discontinuous twin, and so is
    bounded on each side of the jump.
    """
    for function in functions:
        if expression is function and not function.ufl_element().is_mixed:
            return function.function_space
    elements = [
        part.element
        for function in functions
        for part in nodal_components(
            function.function_space, "A constraint", _used(expression, function)
        )
    ]
    element = max(elements, key=lambda candidate: candidate.dim)
    if not (element.discontinuous or element.is_real or element.is_quadrature) and _jumps(
        expression
    ):
        variant = element.lagrange_variant
        element = basix.ufl.element(
            "P", element.cell_type, element.degree, variant, discontinuous=True
        )
    return _space(functions[0].function_space, element, expression.ufl_shape)


def quadrature_space(expression: Any, space: fem.FunctionSpace) -> fem.FunctionSpace:
    """Points of a rule that integrates the square of the expression's linear part."""
    cell = space.mesh.basix_cell()
    degree = 2 * min(
        estimate_total_polynomial_degree(expanded(expression)), _degree(expression, space)
    )
    if degree == 0:
        return _space(space, basix.ufl.element("DG", cell, 0), expression.ufl_shape)
    return _space(space, basix.ufl.quadrature_element(cell, degree=degree), expression.ufl_shape)


def scalar_twin(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space with one component at each point."""
    return _space(space, nodal_components(space, "A constraint")[0].element, ())


def _degree(expression: Any, space: fem.FunctionSpace) -> int:
    """The degree of the expression if its data were constant."""
    degree = int(space.ufl_element().embedded_superdegree)
    is_gradient = any(
        isinstance(n, ufl.classes.Grad) for n in unique_pre_traversal(expanded(expression))
    )
    return degree - (is_gradient and space.mesh.ufl_cell().is_simplex)


def _space(like: fem.FunctionSpace, element: Any, shape: tuple[int, ...]) -> fem.FunctionSpace:
    if shape and element.is_real:
        element = basix.ufl.real_element(element.cell_type, shape)
    elif shape:
        element = basix.ufl.blocked_element(element, shape)
    return like if element == like.ufl_element() else fem.functionspace(like.mesh, element)


def _used(expression: Any, function: fem.Function) -> list[int]:
    """The function's components that the expression contains."""
    if not function.ufl_element().is_mixed:
        return [0]
    if (chosen := components_of(expression, function)) is not None:
        return chosen
    used = set()
    for scalar in scalars_of(expression):
        for node in unique_pre_traversal(expand_indices(expanded(scalar))):
            if isinstance(
                node, ufl.classes.Indexed
            ) and function in ufl.algorithms.extract_coefficients(node):
                used.add(int(node.ufl_operands[1][0]))
    return sorted(used)


def _jumps(expression: Any) -> bool:
    for node in unique_pre_traversal(expanded(expression)):
        if isinstance(node, fem.Function):
            element = node.ufl_element()
            if not (element.is_mixed or element.is_real or element in ufl.H1):
                return True
        elif isinstance(node, ufl.SpatialCoordinate):
            continue
        elif isinstance(node, ufl.classes.Grad | ufl.classes.GeometricQuantity):
            return True
    return False
