"""The test of optimality that every answer must pass. All is collective.

At the answer x = (y, u, p) with multipliers λ, let r be the gradient of the Lagrangian. Then

- each equation and each constraint must hold to within the size of its own terms, field by field:
  the backward error of Oettli and Prager, Numer. Math. 6 (1964);
- the first-order errors of the objective must be small beside the objective: the adjoint times the
  equation's residual, and the complementarity gap;
- what remains of the gradient must be small beside the objective's own, or do no work, or else a
  Newton step must promise no gain.

docs/methods.md says what that proves.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.constraint import Constraint, zeros_name
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.norm import ratio
from pdeopt.solvers.verdict.magnitudes import MOST_ROUNDING, ROUNDING, Magnitudes
from pdeopt.solvers.verdict.multipliers import (
    at_finite_bounds,
    balancing_multipliers,
    complementarity,
)

type Decrement = Callable[[BlockVector], float]
"""For a gradient g, the gain ½ gᵀH⁻¹g of a Newton step that keeps equation and constraints."""

# The share of the tolerance that the gaps of boxes may take up.
_GAP_SHARE = 0.5


@dataclass(frozen=True)
class Optimality:
    """The outcome of the test.

    Attributes:
        errors: Relative ones, each under the words for its being too large.
        iterate: The one that was tested, with the multipliers of its boxes.
    """

    errors: Mapping[str, float]
    iterate: Iterate

    @property
    def error(self) -> float:
        """The largest."""
        return max(self.errors.values())

    @property
    def fault(self) -> str:
        """The largest error in words."""
        return max(self.errors, key=self.errors.__getitem__)


def measure_optimality(
    model: Model,
    iterate: Iterate,
    tolerance: float,
    decrement: Decrement | None = None,
    *,
    is_regularized: bool = False,
) -> Optimality:
    """Test an iterate.

    Args:
        decrement: Costs a linear solve, and is called only if the tolerance is missed without it.
        is_regularized: Whether the user has asked for penalties in place of the constraints that
            cannot be enforced exactly. Those need not hold then.
    """
    answer = _Answer(model, iterate)
    held = [c for c in answer.constraints if not (is_regularized and c.is_penalized)]
    errors = {f"{c.name} does not hold": answer.violation(c) for c in held}
    errors["the equation does not hold"] = answer.backward_error()
    errors["the equation's residual changes the objective"] = answer.weighted_residual()

    gradient, gap, multipliers = answer.gradient_and_gap(tolerance)
    gap += sum(answer.gap(c) for c in held if not c.is_box)
    errors["the duality gap is open"] = answer.sizes.relative(gap)
    remainder = answer.gradient_error(gradient)
    if decrement and max(errors.values()) <= tolerance < remainder:
        # Active constraints take up any load without a gain, so the gradient must be small too.
        gain = max(answer.sizes.relative(decrement(gradient)), answer.relative_work(gradient) ** 2)
        remainder = min(remainder, gain)
    errors["the gradient does not vanish"] = remainder
    return Optimality(errors, replace(iterate, multipliers=multipliers))


class _Answer:
    """The residual of the optimality system at one point, and the measures of it."""

    def __init__(self, model: Model, iterate: Iterate) -> None:
        self._model, self._x, self.sizes = model, iterate.x, Magnitudes(model, iterate.x)
        self._free = {name: ~fixed for name, fixed in model.fixed.items()}
        self.constraints = [c.linearized(iterate.x) for c in model.constraints]
        general = [c for c in self.constraints if not c.is_box]
        self._multipliers = {c.name: at_finite_bounds(c, iterate.multiplier(c)) for c in general}
        loads = (c.transposed_times(self._multipliers[c.name]) for c in general)
        self._residual = sum(loads, model.residual(iterate.x))

    def violation(self, constraint: Constraint) -> float:
        """The largest one, over the largest terms of the points that have a bound."""
        if not (worst := largest(constraint.comm, constraint.violation(self._x))):
            return 0.0
        terms = self.sizes.constraint_terms(constraint)[np.isfinite(constraint.admissible.limits)]
        return ratio(worst, largest(constraint.comm, terms))

    def backward_error(self) -> float:
        """The largest residual of a state's equation, over the terms in its row."""
        errors = [0.0]
        for row in self._model.adjoints.values():
            residual = np.abs(self._residual[row]) * self._free[row]
            shares = residual / np.where(residual == 0, 1.0, self.sizes.terms(row) + residual)
            errors.append(largest(self._model.comm, shares))
        return max(errors)

    def weighted_residual(self) -> float:
        """The adjoint times the residual: what solving the equation would do to the objective."""
        adjoints = {p: self._x[p] * self._free[p] for p in self._model.adjoints.values()}
        products, squares = self._model.fields.sums(
            {row: p * self._residual[row] for row, p in adjoints.items()},
            {row: np.square(p * self.sizes.terms(row)) for row, p in adjoints.items()},
        )
        # The rounding errors of the rows have random signs, so their squares add up.
        rounding = min(ROUNDING * np.sqrt(squares.sum()), self.sizes.most_rounding)
        return self.sizes.relative(np.abs(products).sum() - rounding)

    def gap(self, constraint: Constraint) -> float:
        """Σ |multiplier × slack|, where a violation counts as a slack does."""
        multiplier = self._multipliers[constraint.name]
        return total(constraint.comm, np.abs(complementarity(constraint, self._x, multiplier)))

    def gradient_and_gap(self, tolerance: float) -> tuple[BlockVector, float, dict[str, Array]]:
        """What the boxes' multipliers leave of the gradient, their gap, and all multipliers."""
        model, x, gap, multipliers = self._model, self._x, 0.0, dict(self._multipliers)
        gradient = self._residual.times({name: self._free[name] for name in primal_blocks(model)})
        for box in (c for c in self.constraints if c.is_box):
            (block,) = box.gradient
            found = balancing_multipliers(box, self._residual, model)
            multiplier = found[box.name]
            gaps = np.abs(complementarity(box, x, multiplier))
            # A gradient that points at a near bound can gain no more than its gap.
            is_gap = gaps <= _GAP_SHARE * tolerance * self.sizes.objective / total(
                box.comm, len(gaps)
            )
            multipliers[box.name], gradient[block] = multiplier * is_gap, -multiplier * ~is_gap
            gap += total(box.comm, gaps[is_gap])
            if box.l1_weights is not None:
                cost, subgradient = box.l1_weights * np.abs(x[block]), found[zeros_name(box)]
                gap += total(box.comm, (cost - subgradient * x[block]) * self._free[block])
        return gradient, gap, multipliers

    def gradient_error(self, gradient: BlockVector) -> float:
        """The relative change of the objective's gradient that would cancel it, in the worst field.

        A field may be absent from the objective. It shows instead that its backward error is small,
        and so is the work of its gradient, which is a part of the duality gap.
        """
        own, x = _absolute(gradient), _absolute(self._x.only(gradient))
        terms = BlockVector({name: self.sizes.terms(name) * self._free[name] for name in gradient})
        sums = self._model.fields.sums(own, terms, own.times(x), terms.times(x))
        errors = []
        for size, term, work, most_work, slope in zip(
            *sums.tolist(), self.sizes.slopes, strict=True
        ):
            rest = size - min(ROUNDING * term, MOST_ROUNDING * slope)
            work -= min(ROUNDING * most_work, self.sizes.most_rounding)
            # Without an objective, the work only shows that x has not run away.
            power = 1 if self._model.is_variational else 2
            by_work = max(ratio(size, term), self.sizes.relative(work) ** power)
            errors.append(min(ratio(max(rest, 0.0), slope), by_work))
        return max(errors)

    def relative_work(self, gradient: BlockVector) -> float:
        """Σ |gradient| |x|, over the objective's terms."""
        work = _absolute(gradient).dot(_absolute(self._x), self._model.comm)
        return ratio(work, self.sizes.objective + self.sizes.objective_terms)


def _absolute(vector: BlockVector) -> BlockVector:
    return BlockVector({name: np.abs(part) for name, part in vector.items()})
