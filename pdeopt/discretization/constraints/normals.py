"""The outer normal at the nodes, where the facets around a node disagree."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from pdeopt.discretization.boundary import boundary_measure
from pdeopt.discretization.forms.masses import nodal_rule
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.step import StepUnknowns
from pdeopt.errors import ProblemError
from pdeopt.model.conditions import Where
from pdeopt.model.expressions import contains
from pdeopt.parallel import count


def has_normal(expression: Any) -> bool:
    """Whether it contains `FacetNormal`."""
    return bool(extract_type(expression, ufl.FacetNormal))


def with_nodal_normal(expression: Any, name: str, on: Where, unknowns: StepUnknowns) -> Any:
    """The expression with the mean normal of the selected facets around each node. Collective.

    One bound for each facet would hold a node of a curved boundary in two directions.
    """
    if not has_normal(expression):
        return expression
    mesh, functions = unknowns.domain.mesh, unknowns.primal.values()
    degree = max(
        f.ufl_element().embedded_superdegree for f in functions if contains(expression, [f])
    )
    space = fem.functionspace(mesh, ("Lagrange", max(degree, 1), (mesh.geometry.dim,)))
    rule = nodal_rule(numbering.nodal_components(space, name)[0], "exterior_facet")
    ds = boundary_measure(unknowns.domain, on)(metadata=rule)
    normal = ufl.FacetNormal(mesh)
    sums = unknowns.assembler.vector(ufl.inner(normal, ufl.TestFunction(space)) * ds, space)
    sums = sums.reshape(-1, mesh.geometry.dim)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    if not count(mesh.comm, lengths):
        raise ProblemError(f"{name} contains the normal, and on={on!r} selects no boundary facet.")
    units = sums / np.where(lengths > 0, lengths, 1.0)
    # On a side along an axis, it is then a plain bound on one component.
    units[np.abs(units) < 1e-12] = 0.0
    return ufl.replace(expression, {normal: numbering.write(fem.Function(space), units.ravel())})
