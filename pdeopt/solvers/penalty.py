"""The terms that enforce a constraint by a penalty."""

from collections.abc import Mapping
from dataclasses import replace

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import Array, total
from pdeopt.solvers.conditions import Gauge, Prediction, Sides
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.system import Point
from pdeopt.solvers.terms import ConstraintTerm

_FAR = 1e16


class PenaltyTerm(ConstraintTerm):
    """The Moreau-Yosida regularization (k/2) dist²(Gx + shift/k), with k = γ times the weight."""

    def __init__(self, constraint: Constraint, stiffness: Array, shift: Array) -> None:
        super().__init__(constraint, stiffness)
        self.shift = shift
        self.is_piecewise_affine = constraint.admissible.width == 1
        self._latest = (BlockVector(), shift, shift)

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀμ."""
        return self.constraint.pull_back(self._force(x))

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ μ'(x), with the curvature of the set."""
        derivative = self.constraint.admissible.excess_derivative(self._shifted(x))
        return self.constraint.hessian(derivative.multiply(self.stiffness[:, None]))

    def gauges(self, x: BlockVector, others: Mapping[str, Gauge]) -> dict[str, Gauge]:
        """The penalty magnifies the rounding error of Gx."""
        noise = self.stiffness * self._rounding(others) * (self._force(x) != 0)
        return {
            name: replace(others[name], noise=others[name].noise + block.T.magnitude @ noise)
            for name, block in self.constraint.gradient.items()
        }

    def sides(self, x: BlockVector, predictions: Mapping[str, Prediction]) -> dict[str, Sides]:
        """Where the penalty acts."""
        return {self.name: self.constraint.admissible.sides(self._shifted(x))}

    def force(self, point: Point) -> Array:
        """The derivative of the penalty."""
        return self._force(point.x)

    def merit(self, point: Point) -> float:
        """The penalty itself."""
        gain = (self._force(point.x) ** 2 - self.shift**2) / self.stiffness
        return total(self.constraint.comm, gain) / 2

    def _shifted(self, x: BlockVector) -> Array:
        return self._at(x)[0]

    def _force(self, x: BlockVector) -> Array:
        return self._at(x)[1]

    def _at(self, x: BlockVector) -> tuple[Array, Array]:
        """The shifted values and the force, which each iterate is asked for several times."""
        x = x.only(self.constraint.gradient)
        if not x.is_identical(self._latest[0]):
            shifted = self.constraint.value(x) + self.shift / self.stiffness
            self._latest = (x, shifted, self.stiffness * self.constraint.excess(shifted))
        return self._latest[1:]


class TangentTerm(PenaltyTerm):
    """A penalty, linearized where it exerts just the force of its shift.

    A raised penalty magnifies the last stage's violation, and predicts a wrong active set from
    it. A first step with this term keeps the last stage's set, and so follows the path's tangent.
    """

    def __init__(self, term: PenaltyTerm, x: BlockVector) -> None:
        super().__init__(term.constraint, term.stiffness, term.shift)
        admissible, stretch = self.constraint.admissible, self.shift / self.stiffness
        self._contact = admissible.project(self.constraint.value(x) + _FAR * stretch)
        self._anchor = self._contact + stretch
        self._slope = admissible.excess_derivative(self._anchor)
        self.is_piecewise_affine = False  # One rough step is all that is wanted.

    def _shifted(self, x: BlockVector) -> Array:
        return self._anchor

    def _force(self, x: BlockVector) -> Array:
        stretch: Array = self._slope @ (self.constraint.value(x) - self._contact)
        return self.shift + self.stiffness * stretch
