"""A control problem's system in units in which all its fields are of one size."""

from collections.abc import Collection

from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.solvers.model import Model
from pdeopt.solvers.scales.control import ControlScales, residual_sizes
from pdeopt.solvers.scales.equilibration import equilibrate
from pdeopt.solvers.scales.scaling import Scaling


def equilibrated(model: Model, x: BlockVector) -> tuple[Model, Scaling]:
    """The model in the units that suit it near x, and the change to these. Collective."""
    # The methods do not depend on the units of one state and of whole controls.
    if not isinstance(model, ControlSystem) or model.fields.count == len(model.controls) + 2:
        return model, Scaling(model, None)
    jacobian = model.jacobian(x) if model.is_affine else model.gauss_newton(x)
    scaling = Scaling(model, equilibrate(model, x, jacobian, model.layout.epsilon()))
    return in_units(model, scaling), scaling


def in_units(model: Model, scaling: Scaling) -> Model:
    """The model after this change of units. Collective."""
    if isinstance(model, ControlSystem) and scaling.factors:
        return ScaledSystem(model, scaling)
    return model


class ScaledSystem:
    """The solvers' `ControlModel` in the unknowns x̂ = S⁻¹ x. Everything is collective."""

    is_variational = True

    def __init__(self, system: ControlSystem, scaling: Scaling) -> None:
        self._system, self._scaling = system, scaling
        self.comm, self.fixed, self.fields = system.comm, system.fixed, system.fields
        self.controls, self.adjoints = system.controls, system.adjoints
        self.is_affine, self.is_convex = system.is_affine, system.is_convex
        self.has_unique_state, self.needs_balance = system.has_unique_state, system.needs_balance
        self.has_coefficient_control = system.has_coefficient_control
        self.equation_inverse = system.equation_inverse
        self.cost_inverse = system.cost_inverse
        self.constraints = [scaling.constraint(constraint) for constraint in system.constraints]
        self._layout = system.layout
        first = system.first_point
        residual = scaling.gradient(system.residual(first))
        self._data_sizes = residual_sizes(self._layout, residual, self._operators(first))
        self._point = first
        self._unscaled = BlockMatrix()
        self._scales: ControlScales | None = None

    @property
    def scales(self) -> ControlScales:
        """The typical sizes at the latest Jacobian."""
        if self._scales is None:
            jacobian, operators = self._hessian(), self._operators(self._point)
            self._scales = ControlScales(self._layout, jacobian, operators, self._data_sizes)
        return self._scales

    def residual(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """S F(S x̂), or these blocks of it."""
        return self._scaling.gradient(self._system.residual(self._scaling.original(x), rows))

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """S F'(S x̂) S."""
        self._point = self._point if self.is_affine else self._scaling.original(x)
        return self._hessian()

    def gauss_newton(self, x: BlockVector) -> BlockMatrix:
        """The Jacobian without the second derivatives of the equation and of what is measured."""
        return self._scaling.hessian(self._system.gauss_newton(self._scaling.original(x)))

    def equations(self, x: BlockVector, states: Collection[str]) -> BlockVector:
        """The residual of these states' equations, under the states' names."""
        residual = self._system.equations(self._scaling.original(x), states)
        return self._scaling.gradient(residual, self.adjoints)

    def operator(self, x: BlockVector, states: Collection[str]) -> BlockMatrix:
        """The derivative of that residual by the same states."""
        operator = self._system.operator(self._scaling.original(x), states)
        return self._scaling.hessian(operator, self.adjoints)

    def objective(self, x: BlockVector) -> float:
        """The objective, in the user's own unit."""
        return self._system.objective(self._scaling.original(x))

    def _hessian(self) -> BlockMatrix:
        if (unscaled := self._system.jacobian(self._point)) is not self._unscaled:
            self._unscaled, self._scales = unscaled, None
            self._jacobian = self._scaling.hessian(unscaled)
        return self._jacobian

    def _operators(self, x: BlockVector) -> dict[str, Sparse]:
        operators = self._system.operators(x).items()
        return {y: self._scaling.block(block, self.adjoints[y], y) for y, block in operators}
