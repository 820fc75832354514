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

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import Array, largest, total
from pdeopt.solvers.constraint import Constraint, zeros_name
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.norm import ratio

type Decrement = Callable[[BlockVector], float]
"""For a gradient g, the gain ½ gᵀH⁻¹g of a Newton step that keeps equation and constraints."""

_ROUNDING = 4 * np.finfo(float).eps
# Rounding excuses no more than this relative error of the objective.
_MOST_ROUNDING = 1e-6
# A field or an objective that vanishes has no size. It gets this share of one that would matter.
_VANISHING = 1e-4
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
    errors["the duality gap is open"] = answer.relative(gap)
    remainder = answer.gradient_error(gradient)
    if decrement and max(errors.values()) <= tolerance < remainder:
        # Active constraints take up any load without a gain, so the gradient must be small too.
        gain = max(answer.relative(decrement(gradient)), answer.relative_work(gradient) ** 2)
        remainder = min(remainder, gain)
    errors["the gradient does not vanish"] = remainder
    return Optimality(errors, replace(iterate, multipliers=multipliers))


class _Answer:
    """The terms of the optimality system at one point. An array holds a number for each field."""

    def __init__(self, model: Model, iterate: Iterate) -> None:
        self._model, self._fields, self._x = model, model.fields, iterate.x
        x, primal, fields = iterate.x, primal_blocks(model), model.fields
        self.constraints = [c.linearized(x) for c in model.constraints]
        general = [c for c in self.constraints if not c.is_box]
        self._multipliers = {c.name: at_finite_bounds(c, iterate.multiplier(c)) for c in general}
        self._free = {name: ~fixed for name, fixed in model.fixed.items()}
        self._jacobian = jacobian = model.jacobian(x)

        hessian = jacobian.only(primal)
        gradient, curved = model.residual(x), hessian @ x
        adjoints = x.only(model.adjoints.values())
        slope = (gradient - jacobian @ adjoints).only(primal)  # That of the objective alone.
        loads = (c.transposed_times(self._multipliers[c.name]) for c in general)
        self._residual = sum(loads, gradient)

        weights = {name: self._diagonal(name, name) for name in primal if (name, name) in hessian}
        self._slopes, first_order, second_order, curvature, moment, inertia = fields.sums(
            {name: np.abs(part) * self._free[name] for name, part in slope.items()},
            {name: np.abs(part * x[name]) for name, part in slope.items()},
            {name: np.abs(part * x[name]) for name, part in curved.items()},
            *({n: w * x[n] ** power for n, w in weights.items()} for power in (0, 1, 2)),
        )
        self._objective = abs(model.objective(x)) + _VANISHING**2 * first_order.sum()
        driven = self._driven_sizes(gradient)
        felt = np.sqrt(_quotient(self._objective * model.is_variational, curvature))
        self._least_sizes = _VANISHING * np.maximum(felt, driven)
        self._sizes = np.maximum(fields.largest(x), self._least_sizes)

        # An objective that vanishes is a difference of larger terms, whose rounding is excused.
        # An offset, as of a temperature in kelvins, is no part of them.
        variation = np.abs(inertia - _quotient(moment**2, curvature))
        terms = (first_order + np.minimum(second_order, variation)).sum()
        self._objective_terms = (first_order + second_order + curvature * driven**2).sum()
        self._objective_rounding = _ROUNDING * (terms + _VANISHING * self._objective_terms)
        # At a huge x, rounding would excuse any residual.
        self._most_rounding = _MOST_ROUNDING * (
            self._objective + _VANISHING**2 * self._objective_terms
        )

    def relative(self, error: float) -> float:
        """An error of the objective, over the objective."""
        return ratio(max(error - self._objective_rounding, 0.0), self._objective)

    def violation(self, constraint: Constraint) -> float:
        """The largest one, over the largest terms of the points that have a bound."""
        if not (worst := largest(constraint.comm, constraint.violation(self._x))):
            return 0.0
        blocks = constraint.gradient.items()
        least = sum(self._fields.magnitudes(b, self._least_sizes, name) for name, b in blocks)
        terms = constraint.term_sizes(self._x) + least
        is_bounded = np.isfinite(constraint.admissible.limits)
        terms = constraint.magnitudes(terms + np.abs(constraint.offset))[is_bounded]
        return ratio(worst, largest(constraint.comm, terms))

    def backward_error(self) -> float:
        """The largest residual of a state's equation, over the terms in its row."""
        errors = [0.0]
        for row in self._model.adjoints.values():
            residual = np.abs(self._residual[row]) * self._free[row]
            shares = residual / np.where(residual == 0, 1.0, self._terms(row) + residual)
            errors.append(largest(self._model.comm, shares))
        return max(errors)

    def weighted_residual(self) -> float:
        """The adjoint times the residual: what solving the equation would do to the objective."""
        adjoints = {p: self._x[p] * self._free[p] for p in self._model.adjoints.values()}
        products, squares = self._fields.sums(
            {row: p * self._residual[row] for row, p in adjoints.items()},
            {row: np.square(p * self._terms(row)) for row, p in adjoints.items()},
        )
        # The rounding errors of the rows have random signs, so their squares add up.
        rounding = min(_ROUNDING * np.sqrt(squares.sum()), self._most_rounding)
        return self.relative(np.abs(products).sum() - rounding)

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
            is_gap = gaps <= _GAP_SHARE * tolerance * self._objective / total(box.comm, len(gaps))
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
        sizes, x = _magnitudes(gradient), _magnitudes(self._x.only(gradient))
        terms = BlockVector({name: self._terms(name) * self._free[name] for name in gradient})
        sums = self._fields.sums(sizes, terms, sizes.times(x), terms.times(x))
        errors = []
        for size, term, work, most_work, slope in zip(*sums.tolist(), self._slopes, strict=True):
            rest = size - min(_ROUNDING * term, _MOST_ROUNDING * slope)
            work -= min(_ROUNDING * most_work, self._most_rounding)
            # Without an objective, the work only shows that x has not run away.
            power = 1 if self._model.is_variational else 2
            by_work = max(ratio(size, term), self.relative(work) ** power)
            errors.append(min(ratio(max(rest, 0.0), slope), by_work))
        return max(errors)

    def relative_work(self, gradient: BlockVector) -> float:
        """Σ |gradient| |x|, over the objective's terms."""
        work = _magnitudes(gradient).dot(_magnitudes(self._x), self._model.comm)
        return ratio(work, self._objective + self._objective_terms)

    def _driven_sizes(self, residual: BlockVector) -> Array:
        """The size at which a state's own terms would equal the data of its equation.

        A state is far smaller only if other fields cancel the data, as a pressure does gravity.
        """
        model, data, diagonals = self._model, {}, {}
        for state, row in (model.adjoints or {name: name for name in model.controls}).items():
            if (row, state) in self._jacobian:
                own = BlockMatrix({k: block for k, block in self._jacobian.items() if k[0] == row})
                data[state] = np.abs(residual[row] - (own @ self._x)[row]) * self._free[row]
                diagonals[state] = self._diagonal(row, state) * self._free[row]
        return _quotient(*self._fields.sums(data, diagonals))

    def _diagonal(self, row: str, column: str) -> Array:
        """The size of each field's own entries in a block. Those between two would mix units."""
        block = self._jacobian[row, column]
        return np.abs(block.diagonal) if column in self._fields.splits else block.row_norms

    def _terms(self, row: str) -> Array:
        """|F'| |x| in a block of rows, with each field at its largest value."""
        blocks = ((column, block) for (own, column), block in self._jacobian.items() if own == row)
        terms = (self._fields.magnitudes(block, self._sizes, name) for name, block in blocks)
        return sum(terms, np.zeros(len(self._free[row])))


def balancing_multipliers(box: Constraint, residual: BlockVector, model: Model) -> dict[str, Array]:
    """The multiplier of a box, and the subgradient of its L1 cost, that cancel the residual."""
    (block,) = box.gradient
    multiplier, weights = -residual[block] * ~model.fixed[block], box.l1_weights
    if weights is None:
        return {box.name: multiplier}
    assert isinstance(box.admissible, Interval)
    least = np.where(box.admissible.lower >= 0, weights, -weights)
    most = np.where(box.admissible.upper <= 0, -weights, weights)
    subgradient = np.minimum(np.maximum(multiplier, least), most)
    return {box.name: multiplier - subgradient, zeros_name(box): subgradient}


def at_finite_bounds(constraint: Constraint, multiplier: Array) -> Array:
    """The multiplier, but zero where its sign belongs to a bound that does not exist."""
    is_bounded = np.isfinite(constraint.admissible.support(multiplier))
    return multiplier * np.repeat(is_bounded, constraint.admissible.width)


def complementarity(constraint: Constraint, x: BlockVector, multiplier: Array) -> Array:
    """At each point, the largest λ · v over admissible values v, less λ · (the value at x)."""
    products = (multiplier * constraint.value(x)).reshape(-1, constraint.admissible.width)
    return constraint.admissible.support(multiplier) - products.sum(axis=1)


def _magnitudes(vector: BlockVector) -> BlockVector:
    return BlockVector({name: np.abs(part) for name, part in vector.items()})


def _quotient(dividend: Array | float, divisor: Array) -> Array:
    """Zero where the divisor is."""
    return dividend / np.where(divisor > 0, divisor, np.inf)
