"""The blocks of unknowns of a problem in time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.blocks import adjoint_of
from pdeopt.discretization.boundary import dirichlet_conditions
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.discretization.transient.functionals import StepSum
from pdeopt.discretization.transient.initial import InitialState
from pdeopt.discretization.transient.schedule import EARLIER, Schedule
from pdeopt.discretization.transient.trajectory import Trajectory
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.model.conditions import Dirichlet, applies_to
from pdeopt.model.expressions import contains
from pdeopt.model.problem import Problem, controls_of, prepared, varying_controls_of
from pdeopt.model.stepping import Stepping
from pdeopt.model.time import CRANK_NICOLSON, Time, move_to, varies
from pdeopt.parallel import Array, Mask, largest


class TransientUnknowns(Unknowns):
    """Each block holds the steps 1 … n, except that of a steady control. All is collective.

    Functions, forms and measures are those of one step. Masses include the time.

    Attributes:
        step: The unknowns of one step.
        lengths: The number of steps in each block.
        terminal: The `prepared` cost at the end.
        initial: By the state's block.
    """

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self._stepping = stepping = Stepping(problem)
        self.time = time = stepping.time
        self.terminal = prepared(problem, stepping.terminal)
        controlled = (y for y in stepping.initial if contains(y, controls_of(problem)))
        starts = [ufl.inner(y, y) * problem.domain.dx for y in controlled]
        move_to(time, 1)
        self.step = step = Unknowns(stepping.problem, assembler, [self.terminal, *starts])
        earlier = {EARLIER + name: stepping.earlier[y] for name, y in step.states.items()}
        step.variables = step.states | earlier | step.controls
        vars(self).update(vars(step))

        varying = varying_controls_of(problem)
        self._steady = {name for name, u in self.controls.items() if u not in varying}
        self.lengths = {n: 1 if n in self._steady else time.steps for n in self.functions}
        move_to(time, 0)
        self.initial = {
            name: InitialState(state, value, step)
            for (name, state), value in zip(self.states.items(), stepping.initial, strict=True)
        }
        self.fixed, self.controlled_dofs = map(self._repeated, (step.fixed, step.controlled_dofs))
        self.masses = {name: self.integration_weights(name, m) for name, m in step.masses.items()}
        self.origin = BlockVector(self._repeated(step.origin)).replacing(self._boundary_values())
        self._all_steps = self.schedule(range(1, time.steps + 1))

    def schedule(self, steps: Sequence[int]) -> Schedule:
        """For these steps."""
        functions = self.variables | self.functions
        return Schedule(self.time, functions, self.lengths, self.initial, steps)

    def summed(self, form: ufl.Form, steps: Sequence[int]) -> StepSum:
        """The sum of a `prepared` form over these steps."""
        return StepSum(form, self.variables | self.functions, self.assembler, self.schedule(steps))

    def functional(self, form: ufl.Form, row_weights: Mapping[str, Array] | None = None) -> StepSum:
        """Its integral over time. A Dirichlet condition is a plain sum, with weights in space."""
        if any(form is own for own in self.boundary_forms):
            row_weights = self._repeated(row_weights or {})
        elif not form.empty():
            form = self.time._length * form
        functions = self.variables | self.functions
        return StepSum(form, functions, self.assembler, self._all_steps, row_weights)

    def steps_of(self, *parts: Any) -> range:
        """Where a constraint with these forms or expressions holds: once, if it never changes."""
        changing = [f for name, f in self.variables.items() if name not in self._steady]
        changes = any(varies(self.time, part) or contains(part, changing) for part in parts)
        return range(1 if changes else self.time.steps, self.time.steps + 1)

    def times_of(self, name: str) -> Array:
        """Those of a block's values. With Crank-Nicolson, a step's one value is its middle's."""
        time, state = self.time, self.states.get(name)
        is_held = state is None or self._stepping.is_held(state)
        lag = 0.5 * (is_held and time.scheme == CRANK_NICOLSON) * time.end / time.steps
        return time.times[-1:] if name in self._steady else time.times - lag

    def integration_weights(self, name: str, in_space: Array) -> Array:
        """Those of a block's unknowns, given those of its Function's dofs."""
        return np.tile(in_space * (self.time.end / self.lengths[name]), self.lengths[name])

    def place_of_largest(self, name: str, amounts: Array) -> str:
        """In words, for amounts that belong to a block's unknowns."""
        space = self.functions[name].function_space
        return largest_in_time(space, amounts, self.time, self.lengths[name])[1]

    def support(self, name: str) -> Mask:
        """The dofs of its Function at which a control lives."""
        return self.step.support(name)

    def write(self, x: BlockVector) -> None:
        """Put the last step into the Functions and Constants."""
        move_to(self.time, self.time.steps)
        self.step.write(BlockVector({n: by_step(x[n], k)[-1] for n, k in self.lengths.items()}))

    def copies(self, x: BlockVector) -> dict[str, fem.Function]:
        """New Functions that hold x: trajectories, except for the steady controls."""
        x = self._without_boundary_multipliers(x)
        return {
            name: numbering.write(fem.Function(f.function_space, name=f.name), x[name])
            if name in self._steady
            else Trajectory(f.function_space, x[name], self.times_of(name), f.name)
            for name, f in self.functions.items()
        }

    def _repeated(self, in_space: Mapping[str, Any]) -> dict[str, Any]:
        """Zeros take no memory until they are written."""
        return {
            name: np.tile(values, self.lengths[name])
            if values.any()
            else np.zeros(self.lengths[name] * len(values), values.dtype)
            for name, values in in_space.items()
        }

    def _boundary_values(self) -> dict[str, Array]:
        found = {}
        for name, state in self.states.items():
            bcs = [bc for bc in self.problem.bcs if applies_to(bc, state)]
            # DOLFINx's own conditions do not tell what their values are made of.
            if any(not isinstance(bc, Dirichlet) or varies(self.time, bc.value) for bc in bcs):
                adjoint, parts = self.functions[adjoint_of(name)], []
                for step in range(1, self.time.steps + 1):
                    with at_step_of(self.time, step):
                        parts.append(
                            dirichlet_conditions(self.problem, state, adjoint, self.assembler)[1]
                        )
                found[name] = np.concatenate(parts)
        return found


@contextmanager
def at_step_of(time: Time, step: int) -> Iterator[None]:
    """Set the data to that step, and add its time to a complaint about them."""
    move_to(time, step)
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"At t = {float(time.t.value):g}: {error}") from None


def largest_in_time(
    space: fem.FunctionSpace, amounts: Array, time: Time, steps: int
) -> tuple[float, str]:
    """The largest of the amounts, one for each dof and step, and its place. Collective."""
    parts = by_step(amounts, steps)
    step = int(np.argmax([largest(space.mesh.comm, np.maximum(part, 0.0)) for part in parts]))
    amount, place = locate_largest(space, parts[step])
    return amount, f"{place} and t = {time.times[step]:g}" if steps == time.steps else place
