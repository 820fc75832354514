"""UFL expressions evaluated and differentiated by NumPy, at many points at once.

The form compiler needs the reference points in advance, so it would compile once for each sensor.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from pdeopt.errors import ProblemError
from pdeopt.model.expressions import scalars_of
from pdeopt.parallel import Array

_OPERATIONS: Mapping[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Real: np.real,
    classes.Conj: np.conj,
}
_FIELDS = (
    classes.Grad,
    classes.ReferenceGrad,
    classes.ReferenceValue,
    classes.Coefficient,
    classes.Constant,
    classes.GeometricQuantity,
)


class Formula:
    """An `expanded` expression as scalar formulas in symbols for the fields that it contains.

    Attributes:
        symbols: For each function, gradient, constant or coordinate, one for each component.
        components: The expression's.
    """

    def __init__(self, expression: Any, mesh: Mesh) -> None:
        self.symbols: dict[Any, list[Any]] = {
            field: [ufl.Constant(mesh.ufl_domain()) for _ in np.ndindex(field.ufl_shape)]
            for field in _fields_of(expression)
        }
        tensors = {field: _shaped(own, field.ufl_shape) for field, own in self.symbols.items()}
        plain = ufl.replace(expression, tensors)
        self.components = [expand_indices(scalar) for scalar in scalars_of(plain)]


def differentiated(formula: Any, symbol: Any) -> Any:
    """The derivative of a scalar formula by one of its symbols."""
    variable = ufl.variable(symbol)
    derivative = apply_derivatives(ufl.diff(ufl.replace(formula, {symbol: variable}), variable))
    return ufl.replace(derivative, {variable: symbol})


def evaluated(formulas: Sequence[Any], symbols: Mapping[Any, Any], points: int) -> Array:
    """The scalar formulas for these values of the symbols, with a row for each point."""
    known, result = dict(symbols), np.empty((points, len(formulas)))
    for column, formula in enumerate(formulas):
        for node in unique_post_traversal(formula):
            if node not in known:
                known[node] = _apply(node, [known[operand] for operand in node.ufl_operands])
        result[:, column] = known[formula]
    return result


def _apply(node: Any, operands: list[Any]) -> Any:
    if isinstance(node, classes.ScalarValue | classes.Zero):
        return float(node)
    if isinstance(node, classes.Label | classes.Variable):
        return operands[0] if operands else None
    if node._ufl_class_ not in _OPERATIONS:
        raise ProblemError(f"UFL's {node._ufl_class_.__name__} cannot be evaluated at points.")
    return _OPERATIONS[node._ufl_class_](*operands)


def _fields_of(expression: Any) -> list[Any]:
    """The outermost fields, in an order that all ranks agree on."""
    seen, pending = {expression: None}, [expression]
    while pending:
        node = pending.pop()
        new = [] if isinstance(node, _FIELDS) else [o for o in node.ufl_operands if o not in seen]
        seen |= dict.fromkeys(new)
        pending += new
    return [node for node in seen if isinstance(node, _FIELDS)]


def _shaped(scalars: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return scalars[0]
    size = len(scalars) // shape[0]
    rows = (scalars[k * size : (k + 1) * size] for k in range(shape[0]))
    return ufl.as_tensor([_shaped(row, shape[1:]) for row in rows])
