"""The state's dofs that Dirichlet conditions fix, and their values."""

import numpy as np
from dolfinx import fem

from pdeopt.discretization.assembly import Assembler
from pdeopt.discretization.regions import select_boundary
from pdeopt.discretization.spaces import nodal_components, owned_size, sum_at_owners
from pdeopt.errors import ProblemError
from pdeopt.model.conditions import Dirichlet
from pdeopt.model.expressions import as_expression, components_of
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, Mask, count


def dirichlet_values(problem: Problem, assembler: Assembler) -> tuple[Mask, Array]:
    """Which owned dofs of the state are fixed, and a state that has their values. Collective."""
    size = owned_size(problem.state.function_space)
    fixed, values = np.zeros(size, dtype=bool), np.zeros(size)
    for bc in problem.bcs:
        if isinstance(bc, Dirichlet):
            where, given = _evaluate(problem, bc, assembler)
        else:
            where, given = _evaluate_native(problem, bc)
        if count(assembler.mesh.comm, ~np.isfinite(given)):
            raise ProblemError("The value of a Dirichlet condition is NaN or infinite somewhere.")
        fixed |= where
        values[where] = given[where]
    return fixed, values


def _evaluate(problem: Problem, bc: Dirichlet, assembler: Assembler) -> tuple[Mask, Array]:
    space = problem.state.function_space
    value = as_expression(bc.value, "The value of a Dirichlet condition")
    parts = nodal_components(space, "Dirichlet", components_of(bc.function, problem.state))
    dofs, samples = [], []
    for k, part in enumerate(parts):
        if part.element.discontinuous:
            raise ProblemError("Dirichlet needs a continuous state. Impose it weakly in the forms.")
        selection = select_boundary(problem.domain, part, bc.on)
        sampled = assembler.evaluate(value, part.points, selection.cells)
        dofs.append(selection.dofs(part))
        samples.append(sampled[:, :, k if value.ufl_shape else 0, 0][selection.nodes])
    # The average over adjacent cells does not depend on the partition, even where the value jumps.
    listed = np.concatenate(dofs)
    counts = sum_at_owners(space, listed, np.ones(len(listed)))
    return counts > 0, sum_at_owners(space, listed, np.concatenate(samples)) / np.maximum(counts, 1)


def _evaluate_native(problem: Problem, bc: fem.DirichletBC) -> tuple[Mask, Array]:
    size = owned_size(problem.state.function_space)
    where, values = np.zeros(size, dtype=bool), np.zeros(len(problem.state.x.array))
    dofs, owned = bc.dof_indices()
    where[dofs[:owned]] = True
    bc.set(values)
    return where, values[:size]
