"""The unknowns of one step, and the Functions that hold them. A steady problem has one step."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.axis import Axis
from pdeopt.discretization.blocks import ADJOINT, CONTROL, EARLIER, STATE, adjoint_of, named
from pdeopt.discretization.boundary import DirichletControl, dirichlet_conditions
from pdeopt.discretization.forms.assembly import Assembler, region_of
from pdeopt.discretization.forms.masses import lumped_mass, measures_with
from pdeopt.discretization.forms.reach import felt_through_gradient
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.fields import split_into_fields
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.constants import ConstantControl, value_of
from pdeopt.model.expressions import contains
from pdeopt.model.problem import (
    adjoints_of,
    controls_of,
    equations_of,
    prepared,
    states_of,
)
from pdeopt.parallel import Array, Mask, count, mean, totals
from pdeopt.solvers.fields import Fields


class StepUnknowns:
    """States, controls and adjoints by block name. Creating them is collective.

    Attributes:
        primal: The states and the controls.
        functions: These and the adjoints.
        variables: What a constraint may be a function of: the primal Functions, and in a problem
            with a time the states of the step before.
        adjoints: For each block of the state, that of its adjoint, if there are controls.
        objective, equations, terminal: The problem's forms, `prepared`.
        forms: All in which a control may live.
        measures: Where each primal block lives. A control lives where the forms contain it.
        masses: The lumped masses of the controls, or of the state if there are none.
        beside_facets: By control, the dofs that the forms contain only in a gradient on facets.
            They are unknowns, which that gradient need not determine.
        fixed: The dofs that are no unknowns: Dirichlet dofs, and controls where they do not live.
        controlled: By state, the Dirichlet conditions that contain a control.
        controlled_dofs: By state, the dofs that these set.
        origin: Zero but for the Dirichlet values.
    """

    def __init__(self, axis: Axis, assembler: Assembler) -> None:
        self.problem = problem = axis.problem
        self.domain, self.assembler = problem.domain, assembler
        self.states = named(STATE, states_of(problem))
        self.controls = named(CONTROL, controls_of(problem))
        self.primal = self.states | self.controls
        earlier = {EARLIER + n: axis.earlier[y] for n, y in self.states.items() if axis.earlier}
        self.variables = self.states | earlier | self.controls
        self._adjoints = adjoints = named(ADJOINT, adjoints_of(problem))
        self.functions = self.primal | (adjoints if self.controls else {})
        self.adjoints = {name: adjoint_of(name) for name in self.states if self.controls}
        self._masses: dict[tuple[object, ...], Array] = {}
        self._constants = [u for u in self.controls.values() if isinstance(u, ConstantControl)]
        for control in self._constants:
            control.load()

        self.objective = prepared(problem, problem.objective)
        self.equations = [prepared(problem, form) for form in equations_of(problem)]
        fixed, values, self.controlled, self.controlled_dofs = {}, {}, {}, {}
        for name in self.states:
            fixed[name], values[name], self.controlled[name] = self.dirichlet_conditions(name)
            fixed[adjoint_of(name)] = fixed[name]
            weights = (condition.row_weights for condition in self.controlled[name])
            self.controlled_dofs[name] = sum(weights, np.zeros(len(values[name]))) > 0
        self.boundary_forms = [c.form for own in self.controlled.values() for c in own]
        self.dirichlet_controls = {
            name
            for name, control in self.controls.items()
            if any(contains(form, [control]) for form in self.boundary_forms)
        }
        self.terminal = prepared(problem, axis.terminal)
        starts = (y for y in axis.initial if contains(y, self.controls.values()))
        self.forms = [self.objective, *self.equations, self.terminal]
        self.forms += [ufl.inner(y, y) * problem.domain.dx for y in starts]
        forms = [*self.forms, *self.boundary_forms]
        self.measures = {name: [problem.domain.dx] for name in self.states}
        self.masses: dict[str, Array] = {}
        self.beside_facets: dict[str, Mask] = {}
        for name, control in self.controls.items():
            self.measures[name] = measures_with(forms, control) or [problem.domain.dx]
            mass = self.masses[name] = self.mass(control.function_space, self.measures[name])
            with_mass, without_mass = totals(assembler.mesh.comm, mass != 0, mass == 0)
            if not with_mass:
                raise ProblemError(
                    f"The {name} lives nowhere: the regions that it is integrated over are empty. "
                    "Note that ds covers no interior facet."
                )
            if without_mass:
                self._add_dofs_beside_facets(name, forms)

        fixed |= {name: mass == 0 for name, mass in self.masses.items()}
        self.fixed = {name: fixed[name] for name in self.functions}
        if not self.controls:
            self.masses[STATE] = self.mass(self.states[STATE].function_space, self.measures[STATE])
        zeros = {name: np.zeros(len(mask)) for name, mask in self.fixed.items()}
        self.origin = BlockVector(zeros).replacing(values)

    def dirichlet_conditions(self, name: str) -> tuple[Mask, Array, list[DirichletControl]]:
        """A state's conditions, for the data as they are now. Collective."""
        adjoint = self._adjoints[adjoint_of(name)]
        return dirichlet_conditions(self.problem, self.states[name], adjoint, self.assembler)

    def _add_dofs_beside_facets(self, name: str, forms: Sequence[ufl.Form]) -> None:
        comm, mass = self.domain.mesh.comm, self.masses[name]
        control, unknowns = self.controls[name], self.functions.values()
        beside = felt_through_gradient(self.assembler, control, forms, unknowns) & (mass == 0)
        if count(comm, beside):
            self.masses[name] = np.where(beside, mean(comm, mass[mass > 0]), mass)
            self.beside_facets[name] = beside

    def mass(self, space: fem.FunctionSpace, measures: Sequence[ufl.Measure]) -> Array:
        """The space's lumped mass under the measures. Collective."""
        regions = {region_of(measure) for measure in measures}
        key = (space.ufl_element(), frozenset(regions))
        if key not in self._masses:
            self._masses[key] = lumped_mass(self.assembler, space, measures)
        return self._masses[key]

    @cached_property
    def fields(self) -> Fields:
        """The physical fields within the blocks."""
        splits = {name: split_into_fields(f.function_space) for name, f in self.functions.items()}
        several = {name: split for name, split in splits.items() if split}
        return Fields(self.domain.mesh.comm, self.functions, several)

    def support(self, name: str) -> Mask:
        """The dofs of its Function at which a control lives."""
        return ~(self.fixed[name] | self.beside_facets.get(name, False))

    def is_on_facets(self, name: str) -> bool:
        """Whether a block lives on facets alone."""
        measures = self.measures.get(name, ())
        return bool(measures) and all(measure.integral_type() != "cell" for measure in measures)

    def write(self, x: Mapping[str, Array]) -> None:
        """Put x into the Functions and Constants. Collective."""
        for name, function in self.functions.items():
            numbering.write(function, x[name])
        for control in self._constants:
            control.constant.value = value_of(control)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Put the Functions' values back afterwards."""
        saved = [(function, function.x.array.copy()) for function in self.functions.values()]
        try:
            yield
        finally:
            for function, values in saved:
                function.x.array[:] = values
            for control in self._constants:
                control.constant.value = value_of(control)
