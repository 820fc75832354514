"""Dirichlet conditions: the dofs that they fix, and those that they tie to a control."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags

from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.forms.masses import nodal_rule
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import is_coordinates, marks, select_boundary
from pdeopt.domain.domain import Domain
from pdeopt.domain.tags import Labels
from pdeopt.errors import ProblemError
from pdeopt.failures import failing_together
from pdeopt.model.conditions import Dirichlet, Where, applies_to
from pdeopt.model.expressions import components_of, contains, scalars_of
from pdeopt.model.problem import Problem, boundary_value, controls_of
from pdeopt.parallel import Array, Mask, count


@dataclass(frozen=True)
class DirichletControl:
    """The condition y = g(u) at some dofs.

    Attributes:
        form: ∫ (y - g(u)) p ds by a rule at the dof points. UFL can differentiate that.
        row_weights: One over that rule's weights where the condition holds, else zero.
    """

    form: ufl.Form
    row_weights: Array


def dirichlet_conditions(
    problem: Problem, state: fem.Function, adjoint: fem.Function, assembler: Assembler
) -> tuple[Mask, Array, list[DirichletControl]]:
    """The fixed owned dofs, a state with their values, and the other conditions. Collective."""
    size = numbering.owned_size(state.function_space)
    fixed, values = np.zeros(size, dtype=bool), np.zeros(size)
    controlled: list[DirichletControl] = []
    for bc in (bc for bc in problem.bcs if applies_to(bc, state)):
        given: Array
        if isinstance(bc, Dirichlet) and contains(
            boundary_value(problem, bc), controls_of(problem)
        ):
            added = [_controlled(problem, state, adjoint, bc, assembler)]
            where, given = added[0].row_weights > 0, np.zeros(size)
        else:
            added = []
            where, given = (
                _evaluate(problem, state, bc, assembler)
                if isinstance(bc, Dirichlet)
                else _native(state, bc)
            )
        if count(assembler.mesh.comm, ~np.isfinite(given)):
            raise ProblemError("The value of a Dirichlet condition is NaN or infinite somewhere.")
        controlled = [
            replace(old, row_weights=old.row_weights * ~where) for old in controlled
        ] + added
        fixed[where], values[where] = not added, given[where]
    return fixed, values, controlled


def _parts(state: fem.Function, bc: Dirichlet) -> dict[int, numbering.Component]:
    chosen = components_of(bc.function, state) or []
    role = "pdeopt.Dirichlet, unlike dolfinx.fem.dirichletbc,"
    parts = numbering.nodal_components(state.function_space, role, chosen)
    if any(part.element.discontinuous and not callable(bc.on) for part in parts):
        raise ProblemError("Dirichlet needs a continuous state. Impose it weakly in the forms.")
    return dict(zip(chosen, parts, strict=True))


def _evaluate(
    problem: Problem, state: fem.Function, bc: Dirichlet, assembler: Assembler
) -> tuple[Mask, Array]:
    space, value = state.function_space, boundary_value(problem, bc)
    dofs, samples = [], []
    for k, part in enumerate(_parts(state, bc).values()):
        selection = select_boundary(problem.domain, part, bc.on)
        sampled = assembler.evaluate(value, part.points, selection.cells)
        dofs.append(selection.dofs(part))
        samples.append(sampled[:, :, k if value.ufl_shape else 0, 0][selection.nodes])
    # The average over adjacent cells does not depend on the partition, even where the value jumps.
    listed = np.concatenate(dofs)
    counts = numbering.sum_at_owners(space, listed, np.ones(len(listed)))
    sums = numbering.sum_at_owners(space, listed, np.concatenate(samples))
    return counts > 0, sums / np.maximum(counts, 1)


def _native(state: fem.Function, bc: fem.DirichletBC) -> tuple[Mask, Array]:
    size = numbering.owned_size(state.function_space)
    where, values = np.zeros(size, dtype=bool), np.zeros(len(state.x.array))
    dofs, owned = bc.dof_indices()
    where[dofs[:owned]] = True
    bc.set(values)
    return where, values[:size]


def _controlled(
    problem: Problem,
    state: fem.Function,
    adjoint: fem.Function,
    bc: Dirichlet,
    assembler: Assembler,
) -> DirichletControl:
    space, measure = state.function_space, boundary_measure(problem.domain, bc.on)
    y, p, test = map(scalars_of, (state, adjoint, ufl.TestFunction(space)))
    measures = {
        k: measure(metadata=nodal_rule(part, "exterior_facet"))
        for k, part in _parts(state, bc).items()
    }
    values = scalars_of(boundary_value(problem, bc))
    values *= len(measures) // len(values)
    form = sum((y[k] - g) * p[k] * ds for (k, ds), g in zip(measures.items(), values, strict=True))
    weights = assembler.vector(sum(test[k] * ds for k, ds in measures.items()), space)
    if not count(assembler.mesh.comm, weights):
        raise ProblemError(f"Dirichlet control needs boundary facets, and on={bc.on!r} has none.")
    return DirichletControl(
        form, np.divide(1.0, weights, out=np.zeros_like(weights), where=weights > 0)
    )


def boundary_measure(domain: Domain, on: Where) -> ufl.Measure:
    """The measure of the boundary facets which `on` selects."""
    if is_coordinates(on):
        raise ProblemError("Dirichlet control and the normal need facets, but on= lists points.")
    if not callable(on):
        return domain.ds if on is None else domain.ds(cast(Labels, on))
    dim = domain.mesh.topology.dim - 1
    with failing_together(domain.mesh.comm):
        facets = locate_entities_boundary(domain.mesh, dim, lambda x: marks(on, x))
    tags = meshtags(domain.mesh, dim, np.sort(facets), 1)
    return ufl.Measure("ds", domain.mesh, 1, subdomain_data=tags)
