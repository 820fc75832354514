"""The blocks of unknowns of a problem, and the Functions that hold them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.discretization.blocks import ADJOINT, STATE
from pdeopt.discretization.boundary import dirichlet_conditions
from pdeopt.discretization.forms.assembly import Assembler, region_of
from pdeopt.discretization.forms.masses import lumped_mass, measures_with
from pdeopt.discretization.spaces import numbering
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.expressions import contains
from pdeopt.model.problem import Problem, controls_of, prepared
from pdeopt.parallel import Array, count


class Unknowns:
    """State, controls and adjoint by block name. Creating them is collective.

    Attributes:
        primal: The state and the controls.
        functions: These and the adjoint.
        objective, equation: The problem's forms, `prepared`.
        measures: Where each primal block lives. A control lives where the forms contain it.
        masses: The lumped masses of the controls, or of the state if there are none.
        fixed: The dofs that are no unknowns: Dirichlet dofs, and controls where they do not live.
        controlled: The Dirichlet conditions that contain a control.
        controlled_dofs: The dofs that these set.
        origin: Zero but for the Dirichlet values.
    """

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self.domain, self.assembler = problem.domain, assembler
        controls = controls_of(problem)
        names = (
            ["control"] if len(controls) == 1 else [f"control {k}" for k in range(len(controls))]
        )
        self.controls = dict(zip(names, controls, strict=True))
        self.primal = {STATE: problem.state, **self.controls}
        self.functions = self.primal | ({ADJOINT: problem.adjoint} if controls else {})
        self._masses: dict[tuple[object, ...], Array] = {}

        self.objective, self.equation = (
            None if form is None else prepared(problem, form)
            for form in (problem.objective, problem.equation)
        )
        dirichlet, values, self.controlled = dirichlet_conditions(problem, assembler)
        self.controlled_dofs = (
            sum((c.row_weights for c in self.controlled), np.zeros(len(values))) > 0
        )
        self.dirichlet_controls = {
            n
            for n, u in self.controls.items()
            if any(contains(c.form, [u]) for c in self.controlled)
        }
        forms = [self.objective, self.equation, *(condition.form for condition in self.controlled)]
        self.measures = {STATE: [problem.domain.dx]}
        self.masses = {}
        for name, control in self.controls.items():
            self.measures[name] = measures_with(forms, control)
            self.masses[name] = self.mass(control.function_space, self.measures[name])
            if not count(assembler.mesh.comm, self.masses[name]):
                raise ProblemError(
                    f"The {name} lives nowhere: the regions that it is integrated over are empty. "
                    "Note that ds covers no interior facet."
                )

        unused = {name: mass == 0 for name, mass in self.masses.items()}
        self.fixed = {name: unused.get(name, dirichlet) for name in self.functions}
        if not controls:
            self.masses[STATE] = self.mass(problem.state.function_space, self.measures[STATE])
        zeros = {name: np.zeros(len(mask)) for name, mask in self.fixed.items()}
        self.origin = BlockVector(zeros).replacing({STATE: values})

    def mass(self, space: fem.FunctionSpace, measures: Sequence[ufl.Measure]) -> Array:
        """The space's lumped mass under the measures. Collective."""
        regions = {region_of(measure) for measure in measures}
        key = (space.ufl_element(), frozenset(regions))
        if key not in self._masses:
            self._masses[key] = lumped_mass(self.assembler, space, measures)
        return self._masses[key]

    def is_on_facets(self, name: str) -> bool:
        """Whether a block lives on facets alone."""
        measures = self.measures.get(name, ())
        return bool(measures) and all(measure.integral_type() != "cell" for measure in measures)

    def admit(self, x: BlockVector) -> BlockVector:
        """The origin, with the values of x at those of its unknowns that are not fixed."""
        values = {name: np.where(self.fixed[name], self.origin[name], x[name]) for name in x}
        return self.origin.replacing(values)

    def write(self, x: BlockVector) -> None:
        """Put x into the Functions. Collective."""
        self._fill(self.functions, x)

    def copies(self, x: BlockVector) -> dict[str, fem.Function]:
        """New Functions that hold x. Collective."""
        copies = {n: fem.Function(f.function_space, name=f.name) for n, f in self.functions.items()}
        self._fill(copies, x)
        return copies

    def _fill(self, functions: Mapping[str, fem.Function], x: BlockVector) -> None:
        if self.controlled:
            x = x.replacing({ADJOINT: x[ADJOINT] * ~self.controlled_dofs})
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
