"""Lumped masses: the share of the domain, or of the boundary, that each dof stands for."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.assembly import Assembler, region_of
from pdeopt.discretization.spaces import Component, nodal_components, owned_size
from pdeopt.domain.measure import VERTEX_RULE
from pdeopt.model.expressions import scalars_of
from pdeopt.parallel import Array


def lumped_mass(
    assembler: Assembler, space: fem.FunctionSpace, measures: Iterable[ufl.Measure]
) -> Array:
    """Each owned dof's mass under the measures, and zero if they do not touch it. Collective.

    A dof that both cells and facets touch gets its mass from the cells.
    """
    parts = nodal_components(space, "A control")
    tests = scalars_of(ufl.TestFunction(space))
    measures = list(measures)
    mass = np.zeros(owned_size(space))
    for kind in sorted({measure.integral_type() for measure in measures}):
        regions = [measure for measure in measures if measure.integral_type() == kind]
        everywhere = [measure for measure in regions if measure.subdomain_id() == "everywhere"]
        form = sum(
            (v("+") + v("-") if kind == "interior_facet" else v)
            * measure(metadata=nodal_rule(part, kind))
            for measure in everywhere[:1] or regions
            for v, part in zip(tests, parts, strict=True)
        )
        mass = np.where(mass > 0, mass, np.abs(assembler.vector(form, space)))
    return mass


def measures_with(forms: Iterable[ufl.Form], function: fem.Function) -> list[ufl.Measure]:
    """The regions over which the forms integrate the function, each once."""
    measures = {
        region_of(integral): integral
        for form in forms
        for integral in form.integrals()
        if function in ufl.algorithms.extract_coefficients(integral)
    }
    return [
        ufl.Measure(kind, integral.ufl_domain(), region, subdomain_data=integral.subdomain_data())
        for (kind, region, _), integral in measures.items()
    ]


def nodal_rule(part: Component, kind: str) -> dict[str, Any]:
    """A rule with equal weights at the nodes, since ∫φ can vanish beyond degree one."""
    element = part.element
    if element.is_quadrature or element.degree == 0 or kind == "vertex":
        return {}
    if element.degree == 1:
        return dict(VERTEX_RULE)
    cell = element.cell_type
    if kind != "cell":
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return {}
    variant = element.lagrange_variant
    points = basix.create_element(basix.ElementFamily.P, cell, element.degree, variant).points
    weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
