"""Reading a problem's `Structure` from its spaces and forms. All is collective."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.capacity import available_memory
from pdeopt.discretization.blocks import EARLIER
from pdeopt.discretization.forms.orders import Dependence, dependence_at_points, dependence_of
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.step import StepUnknowns
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.factorization.memory import factor_bytes
from pdeopt.linalg.sparse import Sparse
from pdeopt.linalg.structure import Field, Structure
from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, expanded, with_parts_resolved
from pdeopt.model.problem import prepared
from pdeopt.parallel import Array, Indices, count
from pdeopt.solvers.constraint import Constraint, Enforcement

_TEST = "test function of "


def structure_of(
    unknowns: Unknowns, constraints: Sequence[Constraint], transfers: Transfers
) -> Structure:
    """All but the facts that only the assembled model tells."""
    step, mesh = unknowns.step, unknowns.domain.mesh
    states, controls, names = [], [], dict[Any, list[str]]()
    describe = partial(_field, unknowns, transfers)
    for block, state in step.states.items():
        for name, part in _parts(block, state.function_space):
            states.append(describe(name, block, part))
            names.setdefault(state, []).extend([name] * int(np.prod(part.value_shape)))
        names[step.variables.get(EARLIER + block, state)] = names[state]
    for block, control in step.controls.items():
        controls.append(describe(block, block, control.function_space))
        names[control] = [block]
    equation, hessian = _orders(
        step, names, [f.name for f in (*states, *controls) if f.space == "L2"]
    )

    dofs, dimension = sum(own.size for own in states) * unknowns.axis.steps, mesh.topology.dim
    border = [c for c in constraints if c.enforcement is Enforcement.BORDER]
    return Structure(
        dimension=dimension,
        states=states,
        controls=controls,
        adjoints=step.adjoints,
        equation=equation,
        hessian=hessian,
        steps=unknowns.axis.steps,
        multipliers=[c.name for c in constraints if c.enforcement is Enforcement.MULTIPLIER],
        border={c.name: count(c.comm, c.weights) for c in border},
        stiff_width=max((c.admissible.width for c in constraints if c.is_penalized), default=0),
        ranks=mesh.comm.size,
        memory=available_memory(
            mesh.comm, factor_bytes(dofs, 3, dimension + (unknowns.axis.steps > 1))
        ),
    )


def _parts(name: str, space: fem.FunctionSpace) -> Iterator[tuple[str, fem.FunctionSpace]]:
    """The space itself, or the subspaces of a mixed one."""
    if not space.ufl_element().is_mixed:
        yield name, space
        return
    for k in range(space.ufl_element().num_sub_elements):
        yield from _parts(f"{name}[{k}]", space.sub(k))


def _field(
    unknowns: Unknowns, transfers: Transfers, name: str, block: str, part: fem.FunctionSpace
) -> Field:
    step, element, domain = unknowns.step, part.ufl_element(), unknowns.domain
    space = part if name == block else fem.functionspace(domain.mesh, element)
    kind: Any = (
        "real" if element.is_real else "L2" if element.is_mixed else element.sobolev_space.name
    )

    def mass() -> Sparse:
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * domain.dx
        return step.assembler.matrix(expanded(form))

    def lumped_mass() -> Array:
        return (
            step.mass(space, [domain.dx]) if all(numbering.components(space)) else mass().diagonal
        )

    return Field(
        name=name,
        block=block,
        size=numbering.global_size(space),
        space=kind if kind in ("real", "H1", "HDiv", "HCurl") else "L2",
        is_vector=element.reference_value_shape == (domain.mesh.topology.dim,)
        and not element.is_real,
        components=space.dofmap.index_map_bs,
        nodes=name if step.is_on_facets(block) else element,
        is_steady=unknowns.times[block] is None,
        hierarchy=partial(transfers.hierarchy, domain, space),
        places=partial(_places, part, space),
        mass=mass,
        lumped_mass=lumped_mass,
    )


def _places(part: fem.FunctionSpace, own: fem.FunctionSpace) -> Indices:
    """Where each owned dof of a field's own space lies in the mixed space's array."""
    dofs = numbering.dofs_in_cells(own, slice(None))
    places = np.zeros(dofs.max(initial=-1) + 1, np.int32)
    places[dofs] = numbering.dofs_in_cells(part, slice(None))
    return places[: numbering.owned_size(own)]


def _orders(
    step: StepUnknowns, names: dict[Any, list[str]], discontinuous: list[str]
) -> tuple[dict[tuple[str, str], int], dict[tuple[str, str], int]]:
    """The orders of the equations' derivatives, and of the Lagrangian's Hessian."""
    whole = sum(
        (dependence_of(f, names, discontinuous) for f in (step.objective, step.terminal)),
        Dependence(),
    )
    for form, state in zip(step.equations, step.states.values(), strict=False):
        tests = {form.arguments()[0]: [_TEST + name for name in names[state]]}
        whole += dependence_of(form, names | tests)
    for source in step.problem.constraints:
        if isinstance(source, IntegralBounds):
            whole += dependence_of(prepared(step.problem, source.form), names)
        else:  # A barrier or a penalty is a nonlinear function of the values.
            values = with_parts_resolved(as_expression(source.expression, ""), list(names))
            whole += (own := dependence_at_points(expanded(values), names)) * own
    pairs = whole.second.items()
    hessian = {pair: order for pair, order in pairs if not any(n.startswith(_TEST) for n in pair)}
    equation = {(i.removeprefix(_TEST), j): order for (i, j), order in pairs if i.startswith(_TEST)}
    return equation if step.equations else hessian, hessian  # An energy's Hessian is its operator.
