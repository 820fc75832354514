"""A model frozen at a point."""

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Diagonal
from pdeopt.solvers.constraint import l1_cost
from pdeopt.solvers.model import Model, primal_blocks


class Quadratic:
    """The model's second-order Taylor polynomial at a point, with a proximal term."""

    is_affine = is_variational = True

    def __init__(self, model: Model, x: BlockVector, weight: float = 0.0) -> None:
        self.comm, self.fixed, self.adjoints = model.comm, model.fixed, model.adjoints
        self.controls, self.constraints = model.controls, model.constraints
        self._x, self._gradient = x, model.residual(x)
        self._value = model.objective(x) - l1_cost(self.constraints, x)
        self._hessian = model.jacobian(x)
        for name in model.controls if weight else ():
            extra = weight * model.scales.coupling(name) * model.scales.curvature(name)
            self._hessian += {(name, name): Diagonal(model.comm, extra)}
        self.scales = model.scales.of(self._hessian)

    def residual(self, x: BlockVector) -> BlockVector:
        """The linearized residual."""
        return self._gradient + self._hessian @ (x - self._x)

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """The Hessian at the point."""
        return self._hessian

    def objective(self, x: BlockVector) -> float:
        """The polynomial, and the L1 cost as it is."""
        step = (x - self._x).only(primal_blocks(self))
        change = step.dot(self._gradient + 0.5 * (self._hessian @ step), self.comm)
        return self._value + change + l1_cost(self.constraints, x)
