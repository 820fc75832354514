"""A first trajectory for a nonlinear equation, found one step after the other.

Newton's method on all steps at once converges only from nearby. Within one step, the previous
step's state is such a start.
"""

from collections.abc import Collection

import numpy as np

from pdeopt.discretization.blocks import EARLIER
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.step import StepUnknowns
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.inverses.triangular import BlockTriangular
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.solvers.descent.state import StateNotFound, with_state


def marched(
    unknowns: Unknowns,
    equation: Derivatives,
    pins: BlockMatrix,
    inverse: BlockTriangular,
    x: BlockVector,
) -> BlockVector:
    """x with the states that its controls give, as far as there are any. Collective.

    The dofs of Dirichlet control keep their initial values.

    Args:
        pins, inverse: For the equation's operator in one step.
    """
    step, trajectories, has_failed = unknowns.step, [], False
    one_step = _OneStep(step, equation, pins, inverse)
    states = BlockVector({name: start.value(x) for name, start in unknowns.initial.items()})
    for k in range(unknowns.axis.steps):
        unknowns.axis.move_to(k + 1)
        data = {n: by_step(x[n], steps)[min(k, steps - 1)] for n, steps in unknowns.lengths.items()}
        for name, control in unknowns.controls.items():
            numbering.write(control, data[name])
        for name, values in states.items():
            numbering.write(step.variables[EARLIER + name], values)
        states = BlockVector({n: np.where(step.fixed[n], data[n], y) for n, y in states.items()})
        try:
            states = states if has_failed else with_state(one_step, states)
        except StateNotFound:
            has_failed = True
        trajectories.append(states)
    return x.replacing({n: np.concatenate([own[n] for own in trajectories]) for n in states})


class _OneStep:
    """The solvers' `Equation` for one step, to which the previous step's state is data."""

    def __init__(
        self, step: StepUnknowns, equation: Derivatives, pins: BlockMatrix, inverse: BlockTriangular
    ) -> None:
        self._step, self.comm, self.equation_inverse = step, step.domain.mesh.comm, inverse
        self.fixed = {name: step.fixed[name] | step.controlled_dofs[name] for name in step.states}
        self._forms = {y: equation.step_forms(p, step.states) for y, p in step.adjoints.items()}
        self._pins = BlockMatrix({(state, state): own for (_, state), own in pins.items()})

    def equations(self, x: BlockVector, states: Collection[str]) -> BlockVector:
        self._write(x)
        spaces = {name: self._step.states[name].function_space for name in states}
        assemble = self._step.assembler.vector
        return BlockVector({y: assemble(self._forms[y][0], space) for y, space in spaces.items()})

    def operator(self, x: BlockVector, states: Collection[str]) -> BlockMatrix:
        self._write(x)
        forms = {(i, j): f for i in states for j, f in self._forms[i][1].items() if j in states}
        blocks = BlockMatrix({key: self._step.assembler.matrix(f) for key, f in forms.items()})
        return blocks + self._pins.only(states)

    def _write(self, x: BlockVector) -> None:
        for name, state in self._step.states.items():
            numbering.write(state, x[name])
