"""Lumped masses: the share of the domain, or of the boundary, that each dof stands for."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.forms.assembly import Assembler, region_of
from pdeopt.discretization.spaces.numbering import Component, nodal_components, owned_size
from pdeopt.domain.dirac import Probes
from pdeopt.domain.measure import VERTEX_RULE
from pdeopt.model.expressions import scalars_of
from pdeopt.parallel import Array, largest


def lumped_mass(
    assembler: Assembler, space: fem.FunctionSpace, measures: Iterable[ufl.Measure]
) -> Array:
    """Each owned dof's mass under the measures, and zero if they do not touch it. Collective.

    A dof that both cells and facets touch gets its mass from the cells.
    """
    parts = nodal_components(space, "A control, or a state without a control,")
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


def basis_masses(assembler: Assembler, space: fem.FunctionSpace) -> Array:
    """∫φ for each owned dof, with which a sum gives the mean. Collective."""
    test = sum(scalars_of(ufl.TestFunction(space)))
    return assembler.vector(test * ufl.dx(space.mesh), space)


def basis_integrals(
    assembler: Assembler, control: fem.Function, forms: Iterable[ufl.Form]
) -> Array:
    """The weights w of Σ w|u| ≈ ∫|u|, over where the forms contain the control. Collective.

    They are ∫φ. With any others, an oscillating control would do the same for less. As for the
    lumped mass, cells come before facets. Single points come last.
    """
    space, integrals = control.function_space, _integrals_with(forms, control)
    test = sum(scalars_of(ufl.TestFunction(space)))
    terms: dict[str, list[ufl.Form]] = defaultdict(list)
    for (kind, region, _), integral in integrals.items():
        measure = _measure_of(integral)
        if isinstance(integral.subdomain_data(), Probes):
            value = test / abs(ufl.JacobianDeterminant(space.mesh))
            terms["points"].append(value * measure(metadata=integral.metadata()))
        elif region == "everywhere" or (kind, "everywhere", None) not in integrals:
            terms[kind].append((ufl.avg(test) if kind == "interior_facet" else test) * measure)
    weights = np.zeros(owned_size(space))
    for kind in sorted(terms):
        found = assembler.vector(sum(terms[kind]), space)
        found = np.where(np.abs(found) < 1e-14 * largest(space.mesh.comm, found), 0.0, found)
        weights = np.where(weights != 0, weights, found)
    return weights


def measures_with(forms: Iterable[ufl.Form], function: fem.Function) -> list[ufl.Measure]:
    """The regions over which the forms integrate the function, each once."""
    return list(map(_measure_of, _integrals_with(forms, function).values()))


def _integrals_with(forms: Iterable[ufl.Form], function: fem.Function) -> dict[Any, ufl.Integral]:
    return {
        region_of(integral): integral
        for form in forms
        for integral in form.integrals()
        if function in ufl.algorithms.extract_coefficients(integral)
    }


def _measure_of(integral: ufl.Integral) -> ufl.Measure:
    kind, mesh, region = integral.integral_type(), integral.ufl_domain(), integral.subdomain_id()
    return ufl.Measure(kind, mesh, region, subdomain_data=integral.subdomain_data())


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
    if variant == basix.LagrangeVariant.unset:  # As in an element with bubbles.
        variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, element.degree, variant).points
    weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
