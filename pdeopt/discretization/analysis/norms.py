"""The distance between a solution and a reference, where the solution lives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.errors import ProblemError
from pdeopt.model.expressions import as_expression, scalars_of


def errors(
    assembler: Assembler,
    function: fem.Function,
    reference: Any,
    measures: list[ufl.Measure],
    integrate: Callable[[ufl.Form], float] | None = None,
) -> dict[str, float]:
    """The error's norm in "l2" and, for a continuous element, in "h1". Collective.

    On the boundary, the latter has the tangential derivatives.

    Args:
        integrate: Gives the value of a square's form, in place of the assembler.
    """
    integrate = integrate or assembler.scalar
    reference, element = as_expression(reference, "An exact solution"), function.ufl_element()
    if reference.ufl_shape != function.ufl_shape:
        raise ProblemError(
            f"An exact solution has shape {reference.ufl_shape}, not {function.ufl_shape}."
        )
    kind = min(measure.integral_type() for measure in measures)
    regions = [measure for measure in measures if measure.integral_type() == kind]
    regions = [m for m in regions if m.subdomain_id() == "everywhere"][:1] or regions
    rule = {"quadrature_degree": 2 * (element.embedded_superdegree or 0) + 4}
    if element.is_quadrature:
        rule = {}

    def integral(vectors: list[Any]) -> float:
        square: Any = sum(ufl.inner(vector, vector) for vector in vectors)
        square = square("+") if kind == "interior_facet" else square
        return abs(integrate(sum(square * region(metadata=rule) for region in regions)))

    differences = scalars_of(function - reference)
    squares = {"l2": integral(differences)}
    parts = element.sub_elements if element.is_mixed else [element]
    if not element.is_real and all(part in ufl.H1 for part in parts):
        slopes = [ufl.grad(difference) for difference in differences]
        if kind != "cell":
            normal = ufl.FacetNormal(assembler.mesh)
            slopes = [slope - ufl.dot(slope, normal) * normal for slope in slopes]
        squares["h1"] = squares["l2"] + integral(slopes)
    return {name: float(np.sqrt(square)) for name, square in squares.items()}
