"""Finite elements as plain data, and functions converted between elements."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from pdeopt.discretization.forms.compiling import Compiler

type Description = dict[str, Any]


def describe(space: fem.FunctionSpace) -> Description:
    """A Lagrange, quadrature or real element that holds the space's functions, in JSON's types.

    For an element of another family, that is the discontinuous one of its degree.
    """
    element = space.ufl_element()
    if element.is_mixed:
        return {"parts": [describe(space.sub(k)) for k in range(element.num_sub_elements)]}
    shape = {"shape": [int(length) for length in space.value_shape]}
    scalar = element.sub_elements[0] if element.sub_elements else element
    if element.is_real:
        return {"family": "real", **shape}
    if scalar.is_quadrature:
        points, weights = (array.tolist() for array in scalar.custom_quadrature())
        return {"family": "quadrature", "points": points, "weights": weights, **shape}
    is_nodal = scalar.basix_element.interpolation_is_identity and not element.is_symmetric
    is_own = is_nodal and scalar.element_family == basix.ElementFamily.P
    return {
        "family": "Lagrange",
        "degree": int(scalar.degree if is_own else scalar.embedded_superdegree),
        "variant": scalar.lagrange_variant.name if is_own else "unset",
        "discontinuous": bool(scalar.discontinuous or not is_own),
        **shape,
    }


def element_from(description: Description, cell: basix.CellType) -> Any:
    """The UFL element that `describe` described."""
    if "parts" in description:
        return basix.ufl.mixed_element([element_from(part, cell) for part in description["parts"]])
    shape = tuple(description["shape"])
    if description["family"] == "real":
        return basix.ufl.real_element(cell, shape)
    if description["family"] == "quadrature":
        rule = {key: np.array(description[key]) for key in ("points", "weights")}
        scalar = basix.ufl.quadrature_element(cell, **rule)
        return basix.ufl.blocked_element(scalar, shape) if shape else scalar
    return basix.ufl.element(
        "P",
        cell,
        description["degree"],
        basix.LagrangeVariant[description["variant"]],
        discontinuous=description["discontinuous"],
        shape=shape or None,
    )


def plain(space: fem.FunctionSpace) -> Any:
    """The element that `describe` describes, which is the space's own unless that is exotic."""
    return element_from(describe(space), space.mesh.basix_cell())


def converted(function: fem.Function, element: Any) -> fem.Function:
    """The function in another element of its shape, or itself if there is no need. Collective."""
    if function.ufl_element() == element or element.is_real or element.is_quadrature:
        return function
    result = fem.Function(fem.functionspace(function.function_space.mesh, element))
    _interpolate(function, result)
    result.x.scatter_forward()
    return result


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    element, space = target.ufl_element(), target.function_space
    if element.is_mixed:
        for k in range(element.num_sub_elements):
            _interpolate(source.sub(k), target.sub(k))
    elif element.is_symmetric or source.ufl_element().is_symmetric:
        # DOLFINx maps between symmetric and full tensors only by way of an expression.
        whole = source.collapse() if source.function_space.component() else source
        compiler = Compiler(space.mesh, {}, {})
        target.interpolate(compiler.expression(whole, space.element.interpolation_points))
    else:
        target.interpolate(source)
