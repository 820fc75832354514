"""How large the terms of the optimality system are at one point. All is collective."""

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import Model, primal_blocks
from pdeopt.solvers.norm import ratio

ROUNDING = 4 * np.finfo(float).eps
MOST_ROUNDING = 1e-6
"""Rounding excuses no larger relative error than this. At a huge x, it would excuse any."""

# A field or an objective that vanishes has no size. It gets this share of one that would matter.
_VANISHING = 1e-4


class Magnitudes:
    """What errors are measured against.

    Attributes:
        slopes: For each field, the summed magnitude of the objective's own gradient.
        objective: Its magnitude.
        objective_terms: That of its terms of first and second order, which may cancel.
        most_rounding: The largest error of the objective that rounding may excuse.
    """

    def __init__(self, model: Model, x: BlockVector) -> None:
        self._model, self._x, self._jacobian = model, x, model.jacobian(x)
        primal, fields, gradient = primal_blocks(model), model.fields, model.residual(x)
        hessian = self._jacobian.only(primal)
        slope = (gradient - self._jacobian @ x.only(model.adjoints.values())).only(primal)
        weights = {name: self._diagonal(name, name) for name in primal if (name, name) in hessian}
        self.slopes, first_order, second_order, curvature, moment, inertia = fields.sums(
            {name: np.abs(part) * ~model.fixed[name] for name, part in slope.items()},
            {name: np.abs(part * x[name]) for name, part in slope.items()},
            {name: np.abs(part * x[name]) for name, part in (hessian @ x).items()},
            *({n: w * x[n] ** power for n, w in weights.items()} for power in (0, 1, 2)),
        )
        self.objective = abs(model.objective(x)) + _VANISHING**2 * first_order.sum()

        driven = self._driven_sizes(gradient)
        felt = np.sqrt(_quotient(self.objective * model.is_variational, curvature))
        self._least_sizes = _VANISHING * np.maximum(felt, driven)
        self._sizes = np.maximum(fields.largest(x), self._least_sizes)

        self.objective_terms = (first_order + second_order + curvature * driven**2).sum()
        self.most_rounding = MOST_ROUNDING * (self.objective + _VANISHING**2 * self.objective_terms)
        # An offset, as of a temperature in kelvins, must not inflate what rounding excuses.
        variation = np.abs(inertia - _quotient(moment**2, curvature))
        centred = (first_order + np.minimum(second_order, variation)).sum()
        self._rounding = ROUNDING * (centred + _VANISHING * self.objective_terms)

    def relative(self, error: float) -> float:
        """An error of the objective beyond its rounding, over the objective."""
        return ratio(max(error - self._rounding, 0.0), self.objective)

    def terms(self, row: str) -> Array:
        """|F'| |x| in a block of rows, with each field at its largest value."""
        blocks = ((column, block) for (own, column), block in self._jacobian.items() if own == row)
        terms = (self._model.fields.magnitudes(block, self._sizes, name) for name, block in blocks)
        return sum(terms, np.zeros(len(self._x[row])))

    def constraint_terms(self, constraint: Constraint) -> Array:
        """|G| |x| + |offset| at each point."""
        blocks, fields = constraint.gradient.items(), self._model.fields
        least = sum(fields.magnitudes(block, self._least_sizes, name) for name, block in blocks)
        terms = constraint.term_sizes(self._x) + least + np.abs(constraint.offset)
        return constraint.magnitudes(terms)

    def _driven_sizes(self, residual: BlockVector) -> Array:
        """The size at which a state's own terms would equal the data of its equation.

        A state is far smaller only if other fields cancel the data, as a pressure does gravity.
        """
        model, data, diagonals = self._model, {}, {}
        for state, row in (model.adjoints or {name: name for name in model.controls}).items():
            if (row, state) in self._jacobian:
                own = BlockMatrix({k: block for k, block in self._jacobian.items() if k[0] == row})
                data[state] = np.abs(residual[row] - (own @ self._x)[row]) * ~model.fixed[row]
                diagonals[state] = self._diagonal(row, state) * ~model.fixed[row]
        return _quotient(*model.fields.sums(data, diagonals))

    def _diagonal(self, row: str, column: str) -> Array:
        """The size of each field's own entries in a block. Those between two would mix units."""
        block = self._jacobian[row, column]
        return np.abs(block.diagonal) if column in self._model.fields.splits else block.row_norms


def _quotient(dividend: Array | float, divisor: Array) -> Array:
    """Zero where the divisor is."""
    return dividend / np.where(divisor > 0, divisor, np.inf)
