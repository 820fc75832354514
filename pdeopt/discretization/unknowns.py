"""The blocks of unknowns of a problem: those of one step, repeated along its axis."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.axis import Axis, Steady
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.repetition import Once, Repeated, Repetition
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.discretization.step import StepUnknowns
from pdeopt.discretization.transient.initial import InitialState
from pdeopt.discretization.transient.time_axis import TimeAxis
from pdeopt.discretization.transient.trajectory import holding
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.model.conditions import Dirichlet, applies_to
from pdeopt.model.expressions import contains
from pdeopt.model.problem import Problem
from pdeopt.parallel import Array, largest
from pdeopt.solvers.fields import Fields


class Unknowns:
    """Each block holds one step after the other, unless all steps share it. All is collective.

    Attributes:
        step: The Functions, forms and measures, which are those of one step.
        times: For each block, those of its steps, or None if it has one value.
        lengths: The number of steps in each block.
        initial: By the state's block, if the steps are coupled.
        fixed, controlled_dofs, masses, origin: As for one step. The masses include the time.
    """

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self.axis: Axis = Steady(problem) if problem.time is None else TimeAxis(problem)
        self.axis.move_to(1)
        self.step = step = StepUnknowns(self.axis, assembler)
        self.problem, self.domain, self.assembler = step.problem, step.domain, assembler
        self.states, self.controls, self.adjoints = step.states, step.controls, step.adjoints
        self.primal, self.functions = step.primal, step.functions
        self.times = {name: self.axis.times_of(f) for name, f in self.functions.items()}
        self.lengths = {name: 1 if own is None else len(own) for name, own in self.times.items()}

        self.axis.move_to(0)
        pairs = zip(self.states.items(), self.axis.initial, strict=False)
        self.initial = {name: InitialState(state, value, step) for (name, state), value in pairs}
        self.fixed, self.controlled_dofs = map(self.repeated, (step.fixed, step.controlled_dofs))
        self.masses = {name: self.integration_weights(name, m) for name, m in step.masses.items()}
        self.origin = BlockVector(self.repeated(step.origin)).replacing(self._boundary_values())
        self._all_steps = self.repetition(range(1, self.axis.steps + 1))

    def repetition(self, steps: Sequence[int]) -> Repetition:
        """How the Functions of one step get their values in each of these steps."""
        if self.axis.steps == 1 and not self.initial:
            return Once()
        functions = self.step.variables | self.functions
        return Repeated(self.axis, functions, self.lengths, self.initial, steps)

    def summed(
        self,
        form: ufl.Form,
        steps: Sequence[int] | None = None,
        row_weights: Mapping[str, Array] | None = None,
    ) -> Derivatives:
        """The sum of a `prepared` form over these steps or all, as a function of the blocks."""
        repetition = self._all_steps if steps is None else self.repetition(steps)
        functions = self.step.variables | self.functions
        return Derivatives(form, functions, self.assembler, repetition, row_weights)

    def integral(
        self, form: ufl.Form, row_weights: Mapping[str, Array] | None = None
    ) -> Derivatives:
        """A `prepared` form's integral over the axis."""
        return self.summed(self.axis.weighted(form), None, row_weights)

    def steps_of(self, *parts: Any) -> range:
        """Where a constraint with these forms or expressions holds: once, if it never changes."""
        variables, last = self.step.variables.items(), self.axis.steps
        changing = [f for name, f in variables if self.times.get(name, ()) is not None]
        changes = any(self.axis.varies(part) or contains(part, changing) for part in parts)
        return range(1 if changes else last, last + 1)

    def fields(self) -> Fields:
        """The physical fields within the blocks."""
        splits = {
            name: replace(split, labels=np.tile(split.labels, self.lengths[name]))
            for name, split in self.step.fields.splits.items()
        }
        return Fields(self.domain.mesh.comm, self.functions, splits)

    def repeated(self, in_step: Mapping[str, Any]) -> dict[str, Any]:
        """The same values in each step of their blocks. Zeros take no memory until written."""
        return {
            name: np.tile(values, self.lengths[name])
            if values.any()
            else np.zeros(self.lengths[name] * len(values), values.dtype)
            for name, values in in_step.items()
        }

    def integration_weights(self, name: str, in_space: Array) -> Array:
        """The weights of a block's unknowns, given those of its Function's dofs."""
        return np.tile(in_space * (self.axis.duration / self.lengths[name]), self.lengths[name])

    def locate_largest(
        self, space: fem.FunctionSpace, amounts: Array, steps: int
    ) -> tuple[float, str]:
        """The largest of the amounts, one for each dof in so many steps, and its place in words."""
        parts, comm = by_step(amounts, steps), space.mesh.comm
        step = int(np.argmax([largest(comm, np.maximum(part, 0.0)) for part in parts]))
        amount, place = locate_largest(space, parts[step])
        label = self.axis.label(step + 1) if steps == self.axis.steps else ""
        return amount, f"{place} and {label}" if label else place

    def admit(self, x: BlockVector) -> BlockVector:
        """The origin, with the values of x at those of its unknowns that are not fixed."""
        values = {name: np.where(self.fixed[name], self.origin[name], x[name]) for name in x}
        return self.origin.replacing(values)

    def perturbed(self, x: BlockVector) -> BlockVector:
        """A point near x that is in no way special."""
        comm = self.domain.mesh.comm
        random = np.random.default_rng(comm.rank)
        sizes = {name: 1e-3 * (largest(comm, values) or 1.0) for name, values in x.items()}
        return x + {
            n: size * random.random(len(x[n])) * ~self.fixed[n] for n, size in sizes.items()
        }

    def write(self, x: BlockVector) -> None:
        """Put the last step of x into the Functions and Constants."""
        self.axis.move_to(self.axis.steps)
        x = self._without_boundary_multipliers(x)
        self.step.write({name: by_step(x[name], steps)[-1] for name, steps in self.lengths.items()})

    def copies(self, x: BlockVector) -> dict[str, fem.Function]:
        """New Functions that hold x, with all its steps."""
        x = self._without_boundary_multipliers(x)
        return {
            name: holding(f.function_space, x[name], self.times[name], f.name)
            for name, f in self.functions.items()
        }

    @contextmanager
    def at_step(self, step: int) -> Iterator[None]:
        """Set the data to that step, and add its time to a complaint about them."""
        self.axis.move_to(step)
        try:
            yield
        except ProblemError as error:
            label = self.axis.label(step)
            raise (ProblemError(f"At {label}: {error}") if label else error) from None

    def _without_boundary_multipliers(self, x: BlockVector) -> BlockVector:
        pairs = ((y, p) for y, p in self.adjoints.items() if self.step.controlled[y])
        return x.replacing(
            {adjoint: x[adjoint] * ~self.controlled_dofs[state] for state, adjoint in pairs}
        )

    def _boundary_values(self) -> dict[str, Array]:
        """The Dirichlet values of the states for which they may change from step to step."""
        found = {}
        for name, state in self.states.items() if self.axis.steps > 1 else ():
            bcs = [bc for bc in self.problem.bcs if applies_to(bc, state)]
            # DOLFINx's own conditions do not tell what their values are made of.
            if any(not isinstance(bc, Dirichlet) or self.axis.varies(bc.value) for bc in bcs):
                parts = []
                for step in range(1, self.axis.steps + 1):
                    with self.at_step(step):
                        parts.append(self.step.dirichlet_conditions(name)[1])
                found[name] = np.concatenate(parts)
        return found
