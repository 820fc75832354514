"""Recognizing a vector field with its pressure, in one mixed space or in two states."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.multigrid.coarsening import Hierarchy
from pdeopt.linalg.saddle_point.preconditioner import MixedSpace
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.expressions import expanded
from pdeopt.parallel import Array, Indices


def flow_elements(unknowns: Unknowns, states: Sequence[str]) -> list[int] | None:
    """The positions of the vector field and the pressure among the fields, if that is all."""
    elements = [unknowns.functions[name].ufl_element() for name in states]
    elements = elements[0].sub_elements if len(elements) == 1 and elements[0].is_mixed else elements
    shapes = [None if e.is_mixed or e.is_real else e.reference_value_shape for e in elements]
    wanted = [(unknowns.domain.mesh.topology.dim,), ()]
    return [0, 1] if shapes == wanted else [1, 0] if shapes[::-1] == wanted else None


def mixed_space(
    unknowns: Unknowns, states: Sequence[str], twins: Mapping[str, str], transfers: Transfers
) -> MixedSpace:
    """For states that have `flow_elements`. Collective.

    Args:
        twins: For each of them, another block in the same space, if any.
    """
    domain, order = unknowns.domain, flow_elements(unknowns, states) or []
    spaces = [unknowns.functions[name].function_space for name in states]
    parts: dict[str, dict[str, Indices]] = {}
    if len(states) == 1:
        whole = spaces[0]
        spaces = [fem.functionspace(domain.mesh, e) for e in whole.ufl_element().sub_elements]
        places = [_places(whole.sub(k), spaces[k]) for k in order]
        pressures = {name: f"{name}'s pressure" for name in (*states, *twins.values())}
        parts = {name: dict(zip((name, p), places, strict=True)) for name, p in pressures.items()}
    else:
        first, second = (states[k] for k in order)
        pressures = {first: second} | ({twins[first]: twins[second]} if twins else {})
    vector, pressure = (spaces[k] for k in order)

    def masses() -> tuple[Array, Sparse]:
        form = ufl.TrialFunction(pressure) * ufl.TestFunction(pressure) * domain.dx
        is_nodal = all(numbering.components(vector))
        lumped = (
            unknowns.mass(vector, [domain.dx]) if is_nodal else _mass_diagonal(unknowns, vector)
        )
        return lumped, unknowns.assembler.matrix(form)

    algebraic = Hierarchy(dimension=domain.mesh.topology.dim)
    is_continuous = pressure.ufl_element() in ufl.H1
    return MixedSpace(
        parts=parts,
        pressures=pressures,
        is_flux=vector.ufl_element().sobolev_space == ufl.HDiv,
        hierarchies=(
            transfers.hierarchy(domain, vector),
            transfers.hierarchy(domain, pressure) if is_continuous else algebraic,
        ),
        masses=masses,
    )


def _mass_diagonal(unknowns: Unknowns, space: fem.FunctionSpace) -> Array:
    form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * unknowns.domain.dx
    return unknowns.assembler.matrix(expanded(form)).diagonal


def _places(part: fem.FunctionSpace, own: fem.FunctionSpace) -> Indices:
    """Where each owned dof of a field's own space lies in the mixed space's array."""
    dofs = numbering.dofs_in_cells(own, slice(None))
    places = np.zeros(dofs.max(initial=-1) + 1, np.int32)
    places[dofs] = numbering.dofs_in_cells(part, slice(None))
    return places[: numbering.owned_size(own)]
