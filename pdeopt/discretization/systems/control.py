"""The first-order optimality system of a control problem."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product

import numpy as np

from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.points.misfit import Misfit
from pdeopt.discretization.systems.diagnosis import check_finite
from pdeopt.discretization.systems.kernel import Kernel
from pdeopt.discretization.transient.marching import marched
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.choice import Inverses
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.model.convexity import has_convex_quadratic_objective
from pdeopt.model.problem import tested_with_adjoint
from pdeopt.parallel import Array, total
from pdeopt.solvers.constraint import Constraint, l1_cost
from pdeopt.solvers.scales.control import ControlLayout, ControlScales, Evolution, residual_sizes


class ControlSystem:
    """The solvers' `ControlModel`: F is the gradient of the Lagrangian. Everything is collective.

    Under Dirichlet control, the rows κ (y - g(u)) replace those of the equation at the controlled
    dofs, and the adjoint's entries there are their multipliers. In time, the Lagrangian is
    Δt Σ (objective + equation) + terminal cost.
    """

    is_variational = True

    def __init__(
        self,
        unknowns: Unknowns,
        constraints: Sequence[Constraint],
        x: BlockVector,
        choose: Callable[..., Inverses],
    ) -> None:
        """Assemble at x, and refuse what has no solution for a plain reason.

        Args:
            choose: Gives the inverses, for facts of their `Structure` as keywords.
        """
        problem, step = unknowns.problem, unknowns.step
        self.comm, self.fixed = problem.domain.mesh.comm, unknowns.fixed
        self.controls, self.adjoints = list(unknowns.controls), unknowns.adjoints
        self.constraints, self._unknowns = constraints, unknowns
        self.misfits = [
            Misfit(source, f"measurements[{k}]", unknowns)
            for k, source in enumerate(problem.measurements)
        ]
        costs = [unknowns.integral(step.objective)]
        costs += (
            [] if step.terminal.empty() else [unknowns.summed(step.terminal, [unknowns.axis.steps])]
        )
        self._costs: list[Derivatives | Misfit] = [*costs, *self.misfits]
        controlled = {y: p for y, p in self.adjoints.items() if step.controlled[y]}
        weights = {p: 1.0 - unknowns.controlled_dofs[y] for y, p in controlled.items()}
        form = tested_with_adjoint(problem, step.equations)
        self._equation = unknowns.integral(form, weights)
        self.fields, operators = unknowns.fields(), self.operators(x)
        self._kappa = {y: self._typical_diagonal(y, operators[y]) for y in controlled}
        self._equations = [self._equation] + [
            unknowns.summed(
                c.form, None, {p: self._kappa[y] * np.tile(c.row_weights, unknowns.lengths[y])}
            )
            for y, p in controlled.items()
            for c in step.controlled[y]
        ]
        self._parts = [*self._costs, *self._equations]
        self.is_affine = all(part.is_quadratic for part in self._parts)
        self.is_convex = self.is_affine and has_convex_quadratic_objective(problem)
        self.has_coefficient_control = self._has_coefficient_control()
        self._inverses = choose(is_equation_reused=self.has_coefficient_control)
        self.equation_inverse, self.cost_inverse = self._inverses.equation, self._inverses.cost

        for part in self._equations:
            role = "equation" if part is self._equation else "value of a Dirichlet condition"
            rows, keys = self.adjoints.values(), self._first_derivatives(unknowns.primal)
            check_finite(role, part.gradient(x, rows), part.hessian(x, keys), 0.0, unknowns)
        self.kernel = self._kernel(x)
        self.layout = ControlLayout(
            comm=self.comm,
            fixed=self.fixed,
            adjoints=self.adjoints,
            masses=unknowns.masses,
            dimension=problem.domain.mesh.topology.dim,
            dirichlet_controls=step.dirichlet_controls,
            undetermined={
                name: np.resize(mask, len(self.fixed[name]))
                for name, mask in step.beside_facets.items()
            },
            evolution=self._evolution(operators),
        )
        self._data_sizes = residual_sizes(self.layout, self.residual(x), operators)
        self._point, self.first_point = BlockVector(), x
        self._scales: ControlScales | None = None
        if self.is_affine:
            self.check_objective(x)
            self._linearize(x)
            unknowns.assembler.release_storage()

    @property
    def scales(self) -> ControlScales:
        """The typical sizes at the latest Jacobian."""
        if not self._point:
            self._linearize(self.first_point)
        if self._scales is None:
            parts = (self._jacobian, self._operators, self._data_sizes)
            self._scales = ControlScales(self.layout, *parts)
        return self._scales

    def check_objective(self, x: BlockVector) -> None:
        """Raise if it is not finite. It need not be before the state equation is solved."""
        for part in self._costs:
            role = "expression of Measurements" if part in self.misfits else "objective"
            check_finite(role, part.gradient(x), part.hessian(x), part.value(x), self._unknowns)

    def residual(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """The Lagrangian's gradient, or these blocks of it."""
        gradient = sum((part.gradient(x, rows) for part in self._parts), BlockVector())
        zeros = {n: np.zeros(len(mask)) for n, mask in self.fixed.items() if n not in gradient}
        return gradient.replacing(zeros).only(rows or self.fixed)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The Lagrangian's Hessian."""
        if not (self.is_affine or x.is_identical(self._point)):
            self._linearize(x)
        return self._jacobian

    def gauss_newton(self, x: BlockVector) -> BlockMatrix:
        """The Hessian without the second derivatives of the equation and of what is measured."""
        keys = self._first_derivatives(self._unknowns.primal)
        parts = [cost.gauss_newton(x) for cost in self._costs]
        parts += [part.hessian(x, keys) for part in self._equations]
        return sum(parts, self.kernel.newton_pins)

    def equations(self, x: BlockVector, states: Collection[str]) -> BlockVector:
        """The residual of these states' equations, under the states' names."""
        rows = [self.adjoints[state] for state in states]
        residual = sum((part.gradient(x, rows) for part in self._equations), BlockVector())
        return BlockVector({state: residual[self.adjoints[state]] for state in states})

    def operator(self, x: BlockVector, states: Collection[str]) -> BlockMatrix:
        """The derivative of those equations by the same states."""
        keys = {
            (self.adjoints[row], column): (row, column) for row, column in product(states, states)
        }
        blocks = sum((part.lower_triangle(x, keys) for part in self._equations), BlockMatrix())
        blocks += {key: pins for key, pins in self.kernel.equation_pins.items() if key in keys}
        return BlockMatrix({keys[key]: block for key, block in blocks.items()})

    def objective(self, x: BlockVector) -> float:
        """The objective."""
        # A line search compares values, which must not be lost in cancellation.
        costs = (cost.value(x, accurate=not self.is_affine) for cost in self._costs)
        return sum(costs) + l1_cost(self.constraints, x)

    def accurate_objective(self, x: BlockVector) -> float:
        """The objective to full precision, even where it is far smaller than at zero."""
        costs = (cost.value(x, accurate=True) for cost in self._costs)
        return sum(costs) + l1_cost(self.constraints, x)

    def with_boundary_multipliers(self, x: BlockVector) -> BlockVector:
        """x with the multipliers of Dirichlet control, which a result's adjoint leaves out."""
        for state, kappa in self._kappa.items():
            reaction = self.residual(x, [state])[state] * self._unknowns.controlled_dofs[state]
            x = x + {self.adjoints[state]: -reaction / kappa}
        return x

    def with_state_guessed(self, x: BlockVector) -> BlockVector:
        """x with a state from which Newton's method may start. A steady one is the user's."""
        if not self._unknowns.initial or self._equation.is_quadratic:
            return x
        pins = self.kernel.step_pins
        return marched(self._unknowns, self._equation, pins, self._inverses.step, x)

    @property
    def has_unique_state(self) -> bool:
        """Whether the controls determine it, up to what nothing depends on."""
        return not self.kernel.is_singular

    @property
    def needs_balance(self) -> bool:
        """Whether there is a state only for controls that balance the loads."""
        return self.kernel.needs_balance

    def _kernel(self, x: BlockVector) -> Kernel:
        kernel, keys = Kernel(self._unknowns, self.adjoints), self._first_derivatives(self.adjoints)
        for _ in range(2):  # A nonlinear equation may be singular at the start alone.
            if kernel:
                parts = (part.lower_triangle(x, keys) for part in self._equations)
                kernel.narrow(sum(parts, BlockMatrix()))
                x = self._unknowns.perturbed(x)
        if kernel:
            jacobian = sum((part.hessian(x) for part in self._parts), BlockMatrix())
            gradients = [constraint.linearized(x).gradient for constraint in self.constraints]
            kernel.pin(jacobian, self.residual(x), gradients)
        return kernel

    def _first_derivatives(self, columns: Collection[str]) -> list[tuple[str, str]]:
        """The keys of the equations' derivatives by these blocks."""
        return list(product(self.adjoints.values(), columns))

    def _has_coefficient_control(self) -> bool:
        """Also if there are several states, or if the controls are a few numbers."""
        is_source = all(map(self._equation.is_constant, self._first_derivatives(self.controls)))
        are_numbers = all(u.ufl_element().is_real for u in self._unknowns.controls.values())
        return not is_source or are_numbers or len(self.adjoints) > 1

    def _linearize(self, x: BlockVector) -> None:
        self._point = x
        self._jacobian = sum((part.hessian(x) for part in self._parts), self.kernel.newton_pins)
        self._operators, self._scales = self.operators(x), None

    def _typical_diagonal(self, state: str, operator: Sparse) -> Array:
        """Each field's mean diagonal entry of the operator, at all its dofs."""
        ones = np.ones(len(self.fixed[state]))
        # The entries between two fields would mix their units.
        own = np.abs(operator.diagonal) if state in self.fields.splits else operator.row_norms / 2
        sums, dofs = self.fields.sums({state: own}, {state: ones})
        return ones * self.fields.spread(np.where(sums > 0, sums / np.maximum(dofs, 1), 1.0), state)

    def operators(self, x: BlockVector) -> dict[str, Sparse]:
        """Each equation's derivative by its own state, with its rows at Dirichlet dofs too."""
        return {
            state: self._equation.unweighted(x, adjoint, state)
            or Diagonal(self.comm, np.zeros(len(self.fixed[state])))
            for state, adjoint in self.adjoints.items()
        }

    def _evolution(self, operators: Mapping[str, Sparse]) -> Evolution | None:
        """On a constant, the first step's rows leave the mass, since diffusion cancels."""
        if not self._unknowns.initial:
            return None
        steps, mass, diagonal = self._unknowns.axis.steps, 0.0, 0.0
        for operator in operators.values():
            image = operator @ np.ones(operator.local_shape[1])
            mass += total(self.comm, np.abs(by_step(image, steps)[0]))
            diagonal += total(self.comm, by_step(operator.row_norms, steps)[-1]) / 2
        return Evolution(steps, min(np.nan_to_num(mass / (diagonal or 1.0)), 1.0))
