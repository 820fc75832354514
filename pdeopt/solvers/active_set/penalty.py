"""The terms that enforce a constraint by a penalty."""

from collections.abc import Mapping
from dataclasses import replace

from pdeopt.convex.sets import ActiveSet
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import Array, total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.norm import Norm
from pdeopt.solvers.system.conditions import LinearCondition
from pdeopt.solvers.system.system import Evaluation
from pdeopt.solvers.system.terms import ConstraintTerm

_FAR = 1e16


class PenaltyTerm(ConstraintTerm):
    """The Moreau-Yosida regularization (k/2) dist²(Gx + shift/k), with k = γ times the weight."""

    def __init__(self, constraint: Constraint, stiffness: Array, shift: Array) -> None:
        super().__init__(constraint, stiffness)
        self.shift = shift
        self.is_piecewise_affine = constraint.admissible.width == 1
        self._latest = (BlockVector(), shift, shift)

    def residual(self, x: BlockVector) -> BlockVector:
        """Gᵀλ."""
        return self.constraint.transposed_times(self._multiplier(x))

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """Gᵀ λ'(x), with the curvature of the set."""
        derivative = self.constraint.admissible.excess_derivative(self._shifted(x))
        return self.constraint.hessian(derivative.multiply(self.stiffness[:, None]))

    def norms(self, x: BlockVector, others: Mapping[str, Norm]) -> dict[str, Norm]:
        """The penalty magnifies the rounding error of Gx."""
        rounding = self.stiffness * self._rounding(others) * (self._multiplier(x) != 0)
        return {
            name: replace(
                others[name], rounding=others[name].rounding + block.T.magnitude @ rounding
            )
            for name, block in self.constraint.gradient.items()
        }

    def active_sets(
        self, x: BlockVector, linearized: Mapping[str, LinearCondition]
    ) -> dict[str, ActiveSet]:
        """Where the penalty acts."""
        return {self.name: self.constraint.admissible.active_set(self._shifted(x))}

    def multiplier(self, point: Evaluation) -> Array:
        """The derivative of the penalty."""
        return self._multiplier(point.x)

    def merit(self, point: Evaluation) -> float:
        """The penalty itself."""
        gain = (self._multiplier(point.x) ** 2 - self.shift**2) / self.stiffness
        return total(self.constraint.comm, gain) / 2

    def _shifted(self, x: BlockVector) -> Array:
        return self._at(x)[0]

    def _multiplier(self, x: BlockVector) -> Array:
        return self._at(x)[1]

    def _at(self, x: BlockVector) -> tuple[Array, Array]:
        """The shifted values and the multiplier, which each iterate is asked for several times."""
        x = x.only(self.constraint.gradient)
        if not x.is_identical(self._latest[0]):
            shifted = self.constraint.value(x) + self.shift / self.stiffness
            self._latest = (x, shifted, self.stiffness * self.constraint.excess(shifted))
        return self._latest[1:]


class LinearizedPenalty(PenaltyTerm):
    """A penalty, linearized at the values for which its multiplier equals its shift.

    A raised penalty magnifies the last stage's violation, and predicts a wrong active set from
    it. A first step with this term keeps the last stage's set, and so follows the path's tangent.
    """

    def __init__(self, term: PenaltyTerm, x: BlockVector) -> None:
        super().__init__(term.constraint, term.stiffness, term.shift)
        admissible, excess = self.constraint.admissible, self.shift / self.stiffness
        self._boundary_point = admissible.project(self.constraint.value(x) + _FAR * excess)
        self._linearized_at = self._boundary_point + excess
        self._slope = admissible.excess_derivative(self._linearized_at)
        self.is_piecewise_affine = False  # One rough step is all that is wanted.

    def _shifted(self, x: BlockVector) -> Array:
        return self._linearized_at

    def _multiplier(self, x: BlockVector) -> Array:
        excess: Array = self._slope @ (self.constraint.value(x) - self._boundary_point)
        return self.shift + self.stiffness * excess
