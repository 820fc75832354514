"""The first-order optimality system of a control problem."""

from collections.abc import Sequence

import numpy as np

from pdeopt.discretization.blocks import ADJOINT, STATE
from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.systems.diagnosis import check_finite, check_unique_state
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal, Sparse
from pdeopt.model.problem import Problem, tested_with_adjoint
from pdeopt.parallel import mean
from pdeopt.solvers.constraint import Constraint, l1_cost
from pdeopt.solvers.scales.control import ControlLayout, ControlScales, residual_sizes


class ControlSystem:
    """The solvers' `Model`: F is the gradient of the Lagrangian. Everything is collective.

    Under Dirichlet control, the rows κ (y - g(u)) replace those of the equation at the controlled
    dofs, and the adjoint's entries there are their multipliers.
    """

    is_variational = True

    def __init__(
        self,
        problem: Problem,
        unknowns: Unknowns,
        constraints: Sequence[Constraint],
        x: BlockVector,
    ) -> None:
        """Assemble at x, and refuse what has no solution for a plain reason."""
        self.comm = problem.domain.mesh.comm
        self.fixed = unknowns.fixed
        self.controls = list(unknowns.controls)
        self.adjoints = {STATE: ADJOINT}
        self.constraints = constraints
        self._unknowns = unknowns
        assembler, functions, controlled = (
            unknowns.assembler,
            unknowns.functions,
            unknowns.controlled,
        )

        self._objective = Derivatives(unknowns.objective, functions, assembler)
        weights = 1.0 - unknowns.controlled_dofs if controlled else None
        self._equation = Derivatives(
            tested_with_adjoint(problem, unknowns.equation), functions, assembler, weights
        )
        operator = self._operator(x)
        self._kappa = mean(self.comm, operator.row_norms) / 2 or 1.0
        self._parts = [self._objective, self._equation]
        for condition in controlled:
            self._parts.append(
                Derivatives(
                    condition.form, functions, assembler, self._kappa * condition.row_weights
                )
            )
        roles = ["objective", "equation", *["value of a Dirichlet condition"] * len(controlled)]
        for role, part in zip(roles, self._parts, strict=True):
            value = part.value(x) if part is self._objective else 0.0
            check_finite(role, part.gradient(x), part.hessian(x), value, unknowns)

        self.is_affine = all(part.is_quadratic for part in self._parts)
        self._layout = ControlLayout(
            comm=self.comm,
            fixed=self.fixed,
            adjoints=self.adjoints,
            masses=unknowns.masses,
            dimension=problem.domain.mesh.topology.dim,
            dirichlet_controls=unknowns.dirichlet_controls,
        )
        self._data_sizes = residual_sizes(self._layout, self.residual(x), {STATE: operator})
        self._linearize(x)
        check_unique_state(
            self._jacobian[ADJOINT, STATE], unknowns, is_linear=self._equation.is_quadratic
        )
        if self.is_affine:
            assembler.release_storage()

    def residual(self, x: BlockVector) -> BlockVector:
        """The Lagrangian's gradient."""
        gradient = sum((part.gradient(x) for part in self._parts), BlockVector())
        return gradient.only(self.fixed)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The Lagrangian's Hessian."""
        if not (self.is_affine or x.is_identical(self._point)):
            self._linearize(x)
        return self._jacobian

    def objective(self, x: BlockVector) -> float:
        """The objective."""
        return self._objective.value(x) + l1_cost(self.constraints, x)

    def accurate_objective(self, x: BlockVector) -> float:
        """The objective to full precision, even where it is far smaller than at zero."""
        return self._objective.value(x, accurate=True) + l1_cost(self.constraints, x)

    def with_boundary_multipliers(self, x: BlockVector) -> BlockVector:
        """x with the multipliers of Dirichlet control, which a result's adjoint leaves out."""
        if not self._unknowns.controlled:
            return x
        correction = self.residual(x)[STATE] * self._unknowns.controlled_dofs / self._kappa
        return x.replacing({ADJOINT: x[ADJOINT] - correction})

    def _linearize(self, x: BlockVector) -> None:
        self._point = x
        self._jacobian = sum((part.hessian(x) for part in self._parts), BlockMatrix())
        operators = {STATE: self._operator(x)}
        self.scales = ControlScales(self._layout, self._jacobian, operators, self._data_sizes)

    def _operator(self, x: BlockVector) -> Sparse:
        zeros = np.zeros(len(self.fixed[STATE]))
        return self._equation.unweighted(x, ADJOINT, STATE) or Diagonal(self.comm, zeros)
