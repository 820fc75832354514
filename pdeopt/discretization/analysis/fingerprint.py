"""Numbers that tell one discrete problem from another, on any ranks and in any version.

They are what the problem gives at a fixed smooth function, so they see every datum, whether it
is compiled in, a Constant, a Function or a tag. Checkpoints store them: never change a formula.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem

from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import coordinates
from pdeopt.domain.domain import owned_cell_count
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, total

type Fingerprint = Mapping[str, Sequence[Sequence[float]]]
"""For each part of the problem some sums, each with the sum of its terms' magnitudes."""

_SAME, _ROUNDING = 1e-9, 1e-13


def fingerprint(discrete: DiscreteProblem, model: DiscreteModel) -> Fingerprint:
    """The problem's fingerprint. Collective."""
    unknowns, comm = discrete.unknowns, discrete.comm
    waves = {n: _waves(f.function_space, unknowns.origin[n]) for n, f in unknowns.primal.items()}
    conditions = [
        waves[y] * d[y] for y in unknowns.states for d in (unknowns.fixed, unknowns.origin)
    ]
    parts = defaultdict(list, {"the Dirichlet conditions": conditions})
    zero, whole = 0.0 * unknowns.origin, BlockVector(waves)
    if model.is_affine and not model.adjoints:
        model = discrete.model_at(zero)  # An expansion about the start has the start's rounding.
    # Each block alone, so that no term drowns another; then all, as a form may need one sign.
    probes = [zero, *(zero.replacing({name: waves[name]}) for name in waves)]
    for x in (*probes, zero.replacing(whole), zero.replacing(-1.0 * whole)):
        residual = model.residual(x)
        gradient = [waves[name] * residual[name] for name in waves]
        if model.is_variational:
            parts["the objective"] += [np.full(int(comm.rank == 0), model.objective(x)), *gradient]
        else:
            parts["the equation"] += gradient
        for state, adjoint in unknowns.adjoints.items():
            wave, controlled = waves[state], unknowns.controlled_dofs[state]
            parts["the equation"].append(wave * residual[adjoint] * ~controlled)
            boundary_rows = residual[adjoint] * controlled  # Its scale is the solver's choice.
            conditions.append(wave * boundary_rows / (largest(comm, boundary_rows) or 1))
    for sampled in discrete.constraints.sampled:
        rows, wave = sampled.rows, _waves(sampled.space, sampled.rows.weights)
        bounds = rows.admissible
        at_points = wave[:: bounds.width]
        selected = np.resize(sampled.selected, len(wave))
        parts[rows.name] = [wave * rows.value(x) * selected for x in probes]
        # arcsinh keeps a huge bound, which stands for infinity, from dominating the sum.
        for limit in bounds.parameters():
            parts[rows.name] += [at_points * np.arcsinh(limit), at_points * np.isfinite(limit)]

    def summed(terms: Array) -> list[float]:
        finite = np.nan_to_num(terms, nan=0.0, posinf=0.0, neginf=0.0)
        return [total(comm, finite), total(comm, np.abs(finite))]

    return {name: [summed(terms) for terms in sums] for name, sums in parts.items()}


def differences(stored: Fingerprint, own: Fingerprint) -> list[str]:
    """The parts in which two problems differ."""

    def is_same(name: str) -> bool:
        old, new = np.array(stored.get(name, ())), np.array(own.get(name, ()))
        if old.shape != new.shape:
            return False
        # Stored obstacle problems may have rounding errors where the sum is zero.
        noise = _ROUNDING * old[:, 1].max() * (new[:, 1:] == 0)
        return bool(np.all(np.abs(old - new) <= _SAME * old[:, 1:] + noise))

    return [name for name in {**stored, **own} if not is_same(name)]


def _waves(space: fem.FunctionSpace, like: Array) -> Array:
    """A wave for each time step that the array has, with a height of its own. Collective."""
    steps = round(total(space.mesh.comm, len(like))) // numbering.global_size(space)
    return np.outer(1 + np.sin(np.arange(steps)) / 4, _wave(space)).ravel()


def _wave(space: fem.FunctionSpace) -> Array:
    """Values between ¼ and ¾ that depend on a dof's place and component alone. Collective."""
    mesh, values = space.mesh, np.zeros(numbering.owned_size(space))
    size = largest(mesh.comm, mesh.geometry.x)
    owned = owned_cell_count(mesh)
    for k, part in enumerate(numbering.components(space)):
        if part is not None:
            dofs, cells, nodes = numbering.one_cell_each(part, owned, len(values))
            places = coordinates(mesh, part, cells)[np.arange(len(cells)), nodes]
            phase = places @ (2.3, 3.7, 5.1) / size * (not space.ufl_element().is_real)
            values[dofs] = (2 + np.sin(phase + k + 1)) / 4
    return values
