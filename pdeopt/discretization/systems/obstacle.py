"""The variational inequality of a problem without a control."""

from collections.abc import Sequence

import numpy as np
import ufl

from pdeopt.discretization.blocks import STATE
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.systems.diagnosis import check_finite
from pdeopt.discretization.systems.field_units import FieldUnits
from pdeopt.discretization.systems.kernel import Kernel
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.model.convexity import has_convex_quadratic_objective
from pdeopt.model.expressions import degree_in, derivative_of
from pdeopt.parallel import Array, total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.scales.obstacle import ObstacleScales


class ObstacleSystem:
    """The solvers' `Model`: F is the equation, or the energy's gradient. All is collective."""

    controls = (STATE,)

    def __init__(
        self,
        unknowns: Unknowns,
        constraints: Sequence[Constraint],
        x: BlockVector,
    ) -> None:
        problem = unknowns.problem
        self.comm, self.fixed = problem.domain.mesh.comm, unknowns.fixed
        self.constraints, self.adjoints = constraints, dict[str, str]()
        self._assembler, self._state = unknowns.assembler, unknowns.states[STATE]
        y, space = self._state, self._state.function_space
        self.is_variational = problem.objective is not None
        if self.is_variational:
            self._energy = unknowns.step.objective
            self._form = derivative_of(self._energy, y, ufl.TestFunction(space))
        else:
            self._form = unknowns.step.equations[0]
        self._derivative = derivative_of(self._form, y, ufl.TrialFunction(space))
        self.is_affine = degree_in(self._form, [y]) <= 1
        self.is_convex = self.is_variational and has_convex_quadratic_objective(problem)
        self.fields = unknowns.fields()

        self.kernel = Kernel(unknowns, {STATE: STATE})
        self._row_factors: Array | None = None
        self._assemble_jacobian(x)
        if STATE in self.fields.splits and not (constraints or self.is_variational):
            # Each field's equation may have its own unit, and a Krylov method needs them alike.
            units = FieldUnits(self.fields, {STATE: STATE}, self._jacobian)
            if units.left:
                self._row_factors = units.left[STATE]
                self._assemble_jacobian(x)
        self._first = (
            x,
            self._assemble_residual(x),
            self._assemble_energy(x) if self.is_variational else 0.0,
        )
        role = "objective" if self.is_variational else "equation"
        check_finite(role, self._first[1], self._jacobian, self._first[2], unknowns)
        self._pin(unknowns, x)
        load = total(self.comm, np.abs(self._first[1][STATE]))
        dimension = problem.domain.mesh.topology.dim
        self.scales = ObstacleScales(
            self.comm, self._jacobian, self.fixed, self.fields, dimension, load
        )
        if self.is_affine:
            self._assembler.release_storage()

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x), which is the obstacle's multiplier where it is active."""
        if not self.is_affine:
            return self._assemble_residual(x)
        start, residual, _ = self._first
        return residual + self._jacobian @ (x - start)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """F'(x), with pins where the equation leaves a motion free."""
        if not (self.is_affine or x.is_identical(self._point)):
            self._assemble_jacobian(x)
            self.scales = self.scales.of(self._jacobian)
        return self._regular_jacobian

    def objective(self, x: BlockVector) -> float:
        """The energy. For an equation, that of its operator stands in as a scale."""
        x = x.only(self.fixed)
        if not self.is_variational:
            return abs(x.dot(self._jacobian @ x, self.comm)) / 2
        if not self.is_affine:
            return self._assemble_energy(x)
        start, residual, energy = self._first
        return energy + (x - start).dot(residual + self.residual(x), self.comm) / 2

    def accurate_objective(self, x: BlockVector) -> float:
        """The energy as assembled, or NaN if there is none."""
        return self._assemble_energy(x) if self.is_variational else np.nan

    def with_boundary_multipliers(self, x: BlockVector) -> BlockVector:
        """There are none to add."""
        return x

    def _pin(self, unknowns: Unknowns, x: BlockVector) -> None:
        self.kernel.narrow(self._jacobian)
        if self.kernel and not self.is_affine:
            self._assemble_jacobian(unknowns.perturbed(x))
            self.kernel.narrow(self._jacobian)
            self._assemble_jacobian(x)
        if self.kernel:
            gradients = [constraint.linearized(x).bounded_rows() for constraint in self.constraints]
            # At a solution, the residual would be too small to measure an imbalance against.
            self.kernel.pin(self._jacobian, self.residual(unknowns.perturbed(x)), gradients)
            self._regular_jacobian = self._jacobian + self.kernel.newton_pins

    def _assemble_residual(self, x: BlockVector) -> BlockVector:
        space = numbering.write(self._state, x[STATE]).function_space
        residual, factors = self._assembler.vector(self._form, space), self._row_factors
        return BlockVector({STATE: residual if factors is None else factors * residual})

    def _assemble_jacobian(self, x: BlockVector) -> None:
        numbering.write(self._state, x[STATE])
        self._point = x
        matrix, factors = self._assembler.matrix(self._derivative), self._row_factors
        matrix = matrix if factors is None else matrix.scaled(factors)
        self._jacobian = BlockMatrix({(STATE, STATE): matrix})
        self._regular_jacobian = self._jacobian + self.kernel.newton_pins

    def _assemble_energy(self, x: BlockVector) -> float:
        numbering.write(self._state, x[STATE])
        return self._assembler.scalar(self._energy)
