"""Reading off an objective's form that it is convex, which spares a search of its Hessian."""

from collections import defaultdict
from collections.abc import Collection
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices

from pdeopt.model.expressions import contains, is_uniform, uniform_value
from pdeopt.model.problem import Problem, prepared, unknowns_of
from pdeopt.model.time import placeholders_in, varies

type _Polynomial = dict[tuple[Any, ...], float]
"""Coefficients by monomial, in the unknowns' components and derivatives. NaN stands for data."""


class _UnreadableError(Exception):
    pass


def has_convex_quadratic_objective(problem: Problem) -> bool:
    """Whether each integrand is a quadratic with a constant, positive semidefinite Hessian.

    False says nothing: a weight that varies, for one, is not examined.
    """
    forms = [form for form in (problem.objective, problem.terminal) if form is not None]
    if any(map(placeholders_in, forms)):
        return False
    integrals = [integral for form in forms for integral in prepared(problem, form).integrals()]
    reader = _Reader(unknowns_of(problem), problem)
    try:
        return all(_is_convex(reader.read(expand_indices(i.integrand()))) for i in integrals)
    except _UnreadableError:
        return False


class _Reader:
    def __init__(self, unknowns: Collection[fem.Function], problem: Problem) -> None:
        self._unknowns, self._time = unknowns, problem.time

    def read(self, node: Any) -> _Polynomial:
        if not contains(node, self._unknowns):
            is_constant = is_uniform(node) and not (self._time and varies(self._time, node))
            return {(): uniform_value(node).item() if is_constant else np.nan}
        parts = node.ufl_operands
        if isinstance(node, classes.Sum):
            first, second = map(self.read, parts)
            return {key: first.get(key, 0.0) + second.get(key, 0.0) for key in first | second}
        if isinstance(node, classes.Product):
            return _product(*map(self.read, parts))
        if isinstance(node, classes.Power) and parts[1] == 2:
            return _product(*2 * [self.read(parts[0])])
        if isinstance(node, classes.Division) and not contains(parts[1], self._unknowns):
            return _product(self.read(parts[0]), {(): 1 / (self.read(parts[1])[()] or np.nan)})
        terminal = node
        while isinstance(terminal, classes.Indexed | classes.Grad | classes.Restricted):
            terminal = terminal.ufl_operands[0]
        if not isinstance(terminal, ufl.Coefficient):
            raise _UnreadableError
        return {(str(node),): 1.0}


def _product(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    result: _Polynomial = defaultdict(float)
    for (left, a), (right, b) in product(first.items(), second.items()):
        if len(left + right) > 2:
            raise _UnreadableError
        result[left + right] += a * b
    return result


def _is_convex(polynomial: _Polynomial) -> bool:
    quadratic = {key: value for key, value in polynomial.items() if len(key) == 2 and value != 0}
    symbols = sorted({symbol for key in quadratic for symbol in key})
    hessian = np.zeros((len(symbols), len(symbols)))
    for (first, second), value in quadratic.items():
        hessian[symbols.index(first), symbols.index(second)] += value
    hessian += hessian.T
    if not (np.all(np.isfinite(hessian)) and np.all(hessian.diagonal() > 0)):
        return False
    roots = np.sqrt(hessian.diagonal())
    return bool(np.all(np.linalg.eigvalsh(hessian / np.outer(roots, roots)) > -1e-13))
