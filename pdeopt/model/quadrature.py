"""Fixing the quadrature of the user's forms before they are differentiated.

The form compiler guesses a degree from each integrand. A derivative would get another guess than
its form, and would then not be the derivative of the number that is assembled.
"""

import math
from collections import defaultdict
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from pdeopt.model.expressions import expanded, polynomial_degree


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form, with the rule that DOLFINx would choose written into each integral."""
    # DOLFINx gives one rule to all integrals that agree in region and metadata.
    groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        regions = integral.subdomain_id()
        for region in regions if isinstance(regions, tuple) else (regions,):
            key = (integral.integral_type(), region, canonicalize_metadata(integral.metadata()))
            groups[key].append(integral.reconstruct(subdomain_id=region))
    fixed = []
    for integrals in groups.values():
        metadata = _rule(integrals) | integrals[0].metadata()
        fixed += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(fixed)


def without_needless_points(form: ufl.Form) -> ufl.Form:
    """The form with a cheaper rule wherever that is still exact.

    A target such as sin(x) makes the objective's rule expensive, but drops out of its Hessian.
    """
    return ufl.Form([_cheapest(integral) for integral in form.integrals()])


def with_one_point_rules_apart(form: ufl.Form) -> list[ufl.Form]:
    """The form in parts that may each be compiled as a whole.

    FFCx takes a function for constant in a cell if a rule has one point, and then silently uses
    that value in the other rules of the same kernel too.
    """
    integrals = form.integrals()
    finer = {integral.integral_type() for integral in integrals if not _has_one_point(integral)}
    is_apart = [
        _has_one_point(i) and i.integral_type() in finer and _estimated_degree(i) > 0
        for i in integrals
    ]
    if not any(is_apart):
        return [form]
    pairs = list(zip(integrals, is_apart, strict=True))
    return [ufl.Form([i for i, own in pairs if own == wanted]) for wanted in (False, True)]


def _has_one_point(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    if "quadrature_weights" in metadata:
        return len(metadata["quadrature_weights"]) == 1
    is_vertex_rule = metadata.get("quadrature_rule") == "vertex"
    return not is_vertex_rule and metadata.get("quadrature_degree", 2) <= 1


def _cheapest(integral: ufl.Integral) -> ufl.Integral:
    metadata, mesh = integral.metadata(), integral.ufl_domain()
    if integral.integral_type() != "cell" and mesh.topological_dimension == 1:
        return integral.reconstruct(metadata={})  # The form compiler has no vertex rule on a point.
    is_gauss = "quadrature_degree" in metadata and "quadrature_rule" not in metadata
    if is_gauss and mesh.is_piecewise_linear_simplex_domain() and _is_polynomial(integral):
        needed = _estimated_degree(integral)
        # One point would be enough for degree one, but needs a kernel of its own.
        degree = min(metadata["quadrature_degree"], needed + (needed == 1))
        return integral.reconstruct(metadata=metadata | {"quadrature_degree": degree})
    return integral


def _is_polynomial(integral: ufl.Integral) -> bool:
    varying = (ufl.Argument, ufl.Coefficient, ufl.SpatialCoordinate)
    degree = polynomial_degree(integral.integrand(), lambda node: isinstance(node, varying))
    return degree < math.inf


def _estimated_degree(integral: ufl.Integral) -> int:
    """The form compiler's guess for one integral."""
    _, scaling = compute_integrand_scaling_factor(integral)
    return int(estimate_total_polynomial_degree(expanded(integral.integrand())) + scaling)


def _rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    for element in extract_elements(ufl.Form(integrals)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return {"quadrature_rule": "custom", **rule}
    if integrals[0].metadata().get("quadrature_rule") == "vertex":
        return {"quadrature_degree": 1}
    return {"quadrature_degree": max(map(_estimated_degree, integrals))}
