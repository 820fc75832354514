"""Error indicators from the user's forms, by testing the optimality system one degree higher.

The residuals vanish on the solution's own spaces. What they give on a richer space, weighted by
the operator's diagonal there, is a hierarchical estimate of the error in the energy norm.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.convex.sets import Interval
from pdeopt.discretization.blocks import adjoint_of, is_state_bound
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces import elements, numbering
from pdeopt.discretization.spaces.regions import select_boundary
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.domain.dirac import Probes
from pdeopt.domain.domain import owned_cell_count
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.conditions import Dirichlet, IntegralBounds, applies_to
from pdeopt.model.expressions import (
    as_expression,
    contains,
    derivative_of,
    expanded,
    scalars_of,
    uniform_value,
    with_parts_resolved,
)
from pdeopt.model.problem import (
    adjoints_of,
    prepared,
    sparsities_of,
    states_of,
    tested_with_adjoint,
)
from pdeopt.parallel import Array, Mask, largest, total
from pdeopt.solvers.norm import Norm

_SOLVED = 1e-7


def indicators(
    discrete: DiscreteProblem, model: DiscreteModel, multipliers: Sequence[fem.Function]
) -> Array:
    """The squared relative error in each owned cell, of the solution in the Functions. Collective.

    Args:
        multipliers: The density of each of the user's constraints.
    """
    problem, unknowns = discrete.problem, discrete.unknowns
    x = discrete.carry_over(unknowns.functions, {}).x
    model.jacobian(x)  # This renews a nonlinear model's scales.
    norms = model.scales.norms(x, BlockVector())
    unknowns.write(x)
    spaces = {name: _richer(y.function_space) for name, y in unknowns.states.items()}
    if None in spaces.values():
        raise ProblemError("Adaptive refinement needs a state with Lagrange elements.")
    lagrangian = expanded(sum(_lagrangian_terms(discrete, multipliers)))
    lagrangian = _exactly_integrated(lagrangian, [rich for rich in spaces.values() if rich])
    has_points = any(isinstance(i.subdomain_data(), Probes) for i in lagrangian.integrals())
    has_measures = has_points or any(map(is_state_bound, discrete.constraints.enforced))

    squares = [_of_control(discrete, lagrangian, name, norms[name]) for name in unknowns.controls]
    for (name, y), p in zip(unknowns.states.items(), adjoints_of(problem), strict=True):
        rich = spaces[name]
        assert rich is not None
        test = ufl.TestFunction(rich)
        residual = derivative_of(lagrangian, p if unknowns.step.equations else y, test)
        operator = derivative_of(residual, y, ufl.TrialFunction(rich))
        if operator.empty():  # As for a pressure, whose error shows in the other equation.
            continue
        diagonal = np.abs(unknowns.assembler.matrix(operator).diagonal)
        diagonal *= ~_dirichlet_dofs(discrete, name, rich)
        norm = norms.get(adjoint_of(name), norms[name])
        squares.append(state := _relative(discrete, residual, operator, diagonal, y, norm))
        if isinstance(model, ControlSystem):
            residual, load = derivative_of(lagrangian, y, test), _misfit_load(model, x, y, rich)
            adjoint = _relative(discrete, residual, operator, diagonal, p, norms[name], load)
            # A measure's adjoint has no finite energy. The product gives its effect on the optimum.
            squares.append(np.sqrt(state * adjoint) if has_measures or model.misfits else adjoint)
    return np.asarray(sum(squares))


def _misfit_load(
    model: ControlSystem, x: BlockVector, state: fem.Function, rich: fem.FunctionSpace
) -> Array:
    """What the measurements add to the adjoint equation on the richer space."""
    direction = fem.Function(rich)
    load = numbering.read(direction)
    for misfit in (m for m in model.misfits if contains(m.expression, [state])):
        change = ufl.derivative(misfit.expression, state, direction)
        (rows,) = (
            misfit.sampled(change, {"rich": direction})
            .derivative(BlockVector({"rich": load}))
            .values()
        )
        load = load + rows.transposed_times(misfit.weighted_residual(x))
    return load


def _lagrangian_terms(
    discrete: DiscreteProblem, multipliers: Sequence[fem.Function]
) -> Iterator[ufl.Form]:
    """All but the bounds on a control, whose multiplier would cancel its residual."""
    problem, unknowns = discrete.problem, discrete.unknowns
    yield unknowns.step.objective
    if unknowns.step.equations:
        yield tested_with_adjoint(problem, unknowns.step.equations)
    for control, weight, measures in _l1_terms(discrete):
        yield sum(weight * abs(u) * m for u in scalars_of(control) for m in measures)
    constraints = zip(problem.constraints, discrete.constraints.sampled, multipliers, strict=True)
    for source, sampled, density in constraints:
        if isinstance(source, IntegralBounds):
            multiplier = fem.Constant(problem.domain.mesh, numbering.numbers_of(density)[0])
            yield multiplier * prepared(problem, source.form)
            continue
        value = as_expression(source.expression, sampled.rows.name)
        value = with_parts_resolved(value, list(unknowns.primal.values()))
        measure = problem.domain.ds if sampled.on_facets else problem.domain.dx
        if not contains(value, states_of(problem)) and discrete.constraints.is_boxed(sampled):
            continue
        if unknowns.step.equations and not unknowns.controls:  # The equation has no energy.
            value = expanded(ufl.derivative(value, *states_of(problem), *adjoints_of(problem)))
        yield prepared(problem, ufl.inner(density, value) * measure)


def _l1_terms(discrete: DiscreteProblem) -> Iterator[tuple[fem.Function, Any, list[ufl.Measure]]]:
    unknowns, weights = discrete.unknowns, sparsities_of(discrete.problem)
    for (name, control), given in zip(unknowns.controls.items(), weights, strict=True):
        measures = unknowns.step.measures[name]
        everywhere = [measure for measure in measures if measure.subdomain_id() == "everywhere"]
        if weight := uniform_value(as_expression(given, "sparsity")).item():
            yield (
                control,
                fem.Constant(unknowns.domain.mesh, weight),
                [m(degree=2) for m in everywhere[:1] or measures],
            )


def _of_control(
    discrete: DiscreteProblem, lagrangian: ufl.Form, name: str, norm: Norm
) -> Array | float:
    """What the control's space misses of the gradient, where no bound holds it."""
    unknowns, control = discrete.unknowns, discrete.unknowns.controls[name]
    rich = _richer(control.function_space)
    if rich is None or name in unknowns.step.dirichlet_controls:
        return 0.0
    residual = derivative_of(lagrangian, control, ufl.TestFunction(rich))
    operator = derivative_of(residual, control, ufl.TrialFunction(rich))
    if operator.empty():
        return 0.0
    diagonal, values = np.abs(unknowns.assembler.matrix(operator).diagonal), numbering.read(control)
    for box in discrete.constraints.enforced:
        if box.is_box and name in box.gradient:
            assert isinstance(box.admissible, Interval)
            zero = np.nan if box.l1_weights is None else 0.0
            for limit in (box.admissible.lower, box.admissible.upper, zero):
                diagonal *= ~_amid(np.isclose(values, limit, 1e-7, 0), control.function_space, rich)
    return _relative(discrete, residual, operator, diagonal, control, norm)


def _relative(
    discrete: DiscreteProblem,
    residual: ufl.Form,
    operator: ufl.Form,
    diagonal: Array,
    solution: fem.Function,
    norm: Norm,
    load: Array | float = 0.0,
) -> Array:
    """r²/d at each dof, shared among its cells, over the solution's energy."""
    assembler, comm = discrete.unknowns.assembler, discrete.comm
    rich = operator.arguments()[0].ufl_function_space()
    counts = diagonal > 1e-24 * largest(comm, diagonal)
    residuals = (assembler.vector(residual, rich) + load) * counts
    # What the solver itself leaves, as where the solution is zero, is no reason to refine.
    counts &= total(comm, np.abs(residuals)) > _SOLVED * norm.residual_scale
    errors = residuals**2 * counts / (diagonal + ~counts)
    energy = assembler.scalar(ufl.replace(operator, dict.fromkeys(operator.arguments(), solution)))
    scale = abs(energy) + total(comm, errors) or 1.0

    dofs = numbering.dofs_in_cells(rich, slice(owned_cell_count(rich.mesh)))
    cells = numbering.sum_at_owners(rich, dofs.ravel(), np.ones(dofs.size))
    shares = numbering.write(fem.Function(rich), errors / np.maximum(cells, 1))
    return np.asarray(shares.x.array[dofs].sum(axis=1) / scale)


def _richer(space: fem.FunctionSpace) -> fem.FunctionSpace | None:
    """The space of one degree more, if this one is made of Lagrange elements."""

    def raised(element: elements.Description) -> elements.Description:
        if "parts" in element:
            return {"parts": [raised(part) for part in element["parts"]]}
        return {**element, "degree": element["degree"] + 1, "variant": "unset"}

    description, cell = elements.describe(space), space.mesh.basix_cell()
    is_own = elements.plain(space) == space.ufl_element()
    if not is_own or description.get("family", "Lagrange") != "Lagrange":
        return None
    return fem.functionspace(space.mesh, elements.element_from(raised(description), cell))


def _exactly_integrated(form: ufl.Form, spaces: Sequence[fem.FunctionSpace]) -> ufl.Form:
    """The form with rules that see the richer space, as vertex quadrature does not."""
    degree = 2 * max(rich.ufl_element().embedded_superdegree for rich in spaces)

    def finer(rule: dict[str, Any]) -> dict[str, Any]:
        is_custom = rule.get("quadrature_rule") == "custom"
        return rule if is_custom else {"quadrature_degree": max(degree, rule["quadrature_degree"])}

    return ufl.Form([i.reconstruct(metadata=finer(i.metadata())) for i in form.integrals()])


def _dirichlet_dofs(discrete: DiscreteProblem, name: str, rich: fem.FunctionSpace) -> Mask:
    problem, unknowns, state = discrete.problem, discrete.unknowns, discrete.unknowns.states[name]
    places = [
        bc.on if isinstance(bc, Dirichlet) else None for bc in problem.bcs if applies_to(bc, state)
    ]
    parts = numbering.nodal_components(rich, "The state")
    selected = [select_boundary(problem.domain, p, on).dofs(p) for p in parts for on in places]
    dofs = np.concatenate([np.zeros(0, int), *selected])
    held = unknowns.fixed[name] | unknowns.controlled_dofs[name]
    is_listed = numbering.sum_at_owners(rich, dofs, np.ones(len(dofs))) > 0
    return is_listed & _amid(held, state.function_space, rich)


def _amid(marked: Mask, space: fem.FunctionSpace, rich: fem.FunctionSpace) -> Mask:
    """The richer space's dofs that have only marked dofs around them."""
    others = elements.converted(numbering.write(fem.Function(space), ~marked), rich.ufl_element())
    return np.abs(numbering.read(others)) < 1e-12
