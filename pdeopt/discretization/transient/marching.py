"""A first trajectory for a nonlinear equation, found one step after the other.

Newton's method on all steps at once converges only from nearby. Within a step, the step before is.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.transient.functionals import StepSum
from pdeopt.discretization.transient.schedule import EARLIER
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.equation import EquationSolver
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.model.time import move_to
from pdeopt.solvers.descent.state import StateNotFound, with_state


def marched(
    unknowns: TransientUnknowns, equation: StepSum, solver: EquationSolver, x: BlockVector
) -> BlockVector:
    """x with the states that its controls give, as far as there are any. Collective.

    The dofs of Dirichlet control keep their initial values.

    Args:
        solver: For the equation of one step.
    """
    model: Any = _Step(unknowns, equation, solver)
    states = BlockVector({name: start.value(x) for name, start in unknowns.initial.items()})
    trajectories, has_failed = [], False
    for k in range(unknowns.time.steps):
        move_to(unknowns.time, k + 1)
        data = {n: by_step(x[n], steps)[min(k, steps - 1)] for n, steps in unknowns.lengths.items()}
        for name in unknowns.controls:
            numbering.write(unknowns.controls[name], data[name])
        for name, values in states.items():
            numbering.write(unknowns.variables[EARLIER + name], values)
        fixed = unknowns.step.fixed
        states = BlockVector({n: np.where(fixed[n], data[n], old) for n, old in states.items()})
        try:
            states = states if has_failed else with_state(model, states)
        except StateNotFound:
            has_failed = True
        trajectories.append(states)
    return x.replacing({n: np.concatenate([own[n] for own in trajectories]) for n in states})


class _Step:
    """As much of a `ControlModel` as it takes to solve the equation of one step."""

    def __init__(self, unknowns: TransientUnknowns, equation: StepSum, solver: EquationSolver):
        step = self._step = unknowns.step
        self.comm, self.equation_solver, self.adjoints = (
            step.domain.mesh.comm,
            solver,
            step.adjoints,
        )
        self.fixed = {name: step.fixed[name] | step.controlled_dofs[name] for name in step.states}
        self._forms = {y: equation.step_forms(p, step.states) for y, p in step.adjoints.items()}

    def equations(self, x: BlockVector, states: Collection[str]) -> BlockVector:
        self._write(x)
        spaces = {name: self._step.states[name].function_space for name in states}
        assemble = self._step.assembler.vector
        return BlockVector({y: assemble(self._forms[y][0], space) for y, space in spaces.items()})

    def operator(self, x: BlockVector, states: Collection[str]) -> BlockMatrix:
        self._write(x)
        forms = {(i, j): f for i in states for j, f in self._forms[i][1].items() if j in states}
        return BlockMatrix({key: self._step.assembler.matrix(f) for key, f in forms.items()})

    def _write(self, x: BlockVector) -> None:
        for name, state in self._step.states.items():
            numbering.write(state, x[name])
