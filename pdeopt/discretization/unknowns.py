"""The blocks of unknowns of a problem, and the Functions that hold them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.blocks import ADJOINT, CONTROL, STATE, adjoint_of, named
from pdeopt.discretization.boundary import dirichlet_conditions
from pdeopt.discretization.forms.assembly import Assembler, region_of
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.forms.masses import lumped_mass, measures_with
from pdeopt.discretization.forms.reach import felt_through_gradient
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.fields import split_into_fields
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.constants import ConstantControl, value_of
from pdeopt.model.expressions import contains
from pdeopt.model.problem import (
    Problem,
    adjoints_of,
    controls_of,
    equations_of,
    prepared,
    states_of,
)
from pdeopt.parallel import Array, Mask, count, largest, mean
from pdeopt.solvers.fields import Fields


class Unknowns:
    """States, controls and adjoints by block name. Creating them is collective.

    Args:
        further: Other forms in which a control may live.

    Attributes:
        primal: The states and the controls.
        functions: These and the adjoints.
        variables: What a constraint may be a function of: the primal Functions, and in a problem
            with a time the states of the step before.
        adjoints: For each block of the state, that of its adjoint, if there are controls.
        objective, equations: The problem's forms, `prepared`.
        forms: These and the further ones.
        measures: Where each primal block lives. A control lives where the forms contain it.
        masses: The lumped masses of the controls, or of the state if there are none.
        beside_facets: By control, the dofs that the forms contain only in a gradient on facets.
            They are unknowns, which that gradient need not determine.
        fixed: The dofs that are no unknowns: Dirichlet dofs, and controls where they do not live.
        controlled: By state, the Dirichlet conditions that contain a control.
        controlled_dofs: By state, the dofs that these set.
        origin: Zero but for the Dirichlet values.
    """

    def __init__(
        self, problem: Problem, assembler: Assembler, further: Sequence[ufl.Form] = ()
    ) -> None:
        self.problem, self.domain, self.assembler = problem, problem.domain, assembler
        self.states = named(STATE, states_of(problem))
        self.controls = named(CONTROL, controls_of(problem))
        self.primal = self.variables = self.states | self.controls
        adjoints = named(ADJOINT, adjoints_of(problem))
        self.functions = self.primal | (adjoints if self.controls else {})
        self.adjoints = {name: adjoint_of(name) for name in self.states if self.controls}
        self._masses: dict[tuple[object, ...], Array] = {}
        self._constants = [u for u in self.controls.values() if isinstance(u, ConstantControl)]
        for control in self._constants:
            control.load()

        self.objective = prepared(problem, problem.objective)
        self.equations = [prepared(problem, form) for form in equations_of(problem)]
        fixed, values, self.controlled, self.controlled_dofs = {}, {}, {}, {}
        for name, state in self.states.items():
            fixed[name], values[name], self.controlled[name] = dirichlet_conditions(
                problem, state, adjoints[adjoint_of(name)], assembler
            )
            fixed[adjoint_of(name)] = fixed[name]
            weights = (condition.row_weights for condition in self.controlled[name])
            self.controlled_dofs[name] = sum(weights, np.zeros(len(values[name]))) > 0
        self.boundary_forms = [c.form for own in self.controlled.values() for c in own]
        self.dirichlet_controls = {
            name
            for name, control in self.controls.items()
            if any(contains(form, [control]) for form in self.boundary_forms)
        }
        self.forms = [self.objective, *self.equations, *further]
        forms = [*self.forms, *self.boundary_forms]
        self.measures = {name: [problem.domain.dx] for name in self.states}
        self.masses: dict[str, Array] = {}
        self.beside_facets: dict[str, Mask] = {}
        for name, control in self.controls.items():
            self.measures[name] = measures_with(forms, control) or [problem.domain.dx]
            self.masses[name] = self.mass(control.function_space, self.measures[name])
            if not count(assembler.mesh.comm, self.masses[name]):
                raise ProblemError(
                    f"The {name} lives nowhere: the regions that it is integrated over are empty. "
                    "Note that ds covers no interior facet."
                )
            self._add_dofs_beside_facets(name, forms)

        fixed |= {name: mass == 0 for name, mass in self.masses.items()}
        self.fixed = {name: fixed[name] for name in self.functions}
        if not self.controls:
            self.masses[STATE] = self.mass(self.states[STATE].function_space, self.measures[STATE])
        zeros = {name: np.zeros(len(mask)) for name, mask in self.fixed.items()}
        self.origin = BlockVector(zeros).replacing(values)

    def _add_dofs_beside_facets(self, name: str, forms: Sequence[ufl.Form]) -> None:
        comm, mass = self.domain.mesh.comm, self.masses[name]
        if count(comm, mass == 0):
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

    def fields(self) -> Fields:
        """The physical fields within the blocks."""
        splits = {}
        for name, function in self.functions.items():
            if split := split_into_fields(function.function_space):
                # In time, a block holds one step after the other.
                splits[name] = replace(split, labels=np.resize(split.labels, len(self.fixed[name])))
        return Fields(self.domain.mesh.comm, self.functions, splits)

    def functional(
        self, form: ufl.Form, row_weights: Mapping[str, Array] | None = None
    ) -> Derivatives:
        """A `prepared` form as a function of the blocks. Collective."""
        return Derivatives(form, self.functions, self.assembler, row_weights)

    def integration_weights(self, name: str, in_space: Array) -> Array:
        """Those of a block's unknowns, given those of its Function's dofs."""
        return in_space

    def place_of_largest(self, name: str, amounts: Array) -> str:
        """In words, for amounts that belong to a block's unknowns. Collective."""
        return locate_largest(self.functions[name].function_space, amounts)[1]

    def support(self, name: str) -> Mask:
        """The dofs of its Function at which a control lives."""
        return ~(self.fixed[name] | self.beside_facets.get(name, False))

    def is_on_facets(self, name: str) -> bool:
        """Whether a block lives on facets alone."""
        measures = self.measures.get(name, ())
        return bool(measures) and all(measure.integral_type() != "cell" for measure in measures)

    def admit(self, x: BlockVector) -> BlockVector:
        """The origin, with the values of x at those of its unknowns that are not fixed."""
        values = {name: np.where(self.fixed[name], self.origin[name], x[name]) for name in x}
        return self.origin.replacing(values)

    def perturbed(self, x: BlockVector) -> BlockVector:
        """A point near x that is in no way special. Collective."""
        comm = self.domain.mesh.comm
        random = np.random.default_rng(comm.rank)
        sizes = {name: 1e-3 * (largest(comm, values) or 1.0) for name, values in x.items()}
        return x + {
            n: size * random.random(len(x[n])) * ~self.fixed[n] for n, size in sizes.items()
        }

    def write(self, x: BlockVector) -> None:
        """Put x into the Functions and Constants. Collective."""
        self._fill(self.functions, x)
        for control in self._constants:
            control.constant.value = value_of(control)

    def copies(self, x: BlockVector) -> dict[str, fem.Function]:
        """New Functions that hold x. Collective."""
        copies = {n: fem.Function(f.function_space, name=f.name) for n, f in self.functions.items()}
        self._fill(copies, x)
        return copies

    def _without_boundary_multipliers(self, x: BlockVector) -> BlockVector:
        for state, adjoint in self.adjoints.items():
            if self.controlled[state]:
                x = x.replacing({adjoint: x[adjoint] * ~self.controlled_dofs[state]})
        return x

    def _fill(self, functions: Mapping[str, fem.Function], x: BlockVector) -> None:
        x = self._without_boundary_multipliers(x)
        for name, function in functions.items():
            numbering.write(function, x[name])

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
