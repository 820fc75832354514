"""Which fields meet in a term of a form, and how many derivatives they bear there."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

type Names = Mapping[Any, Sequence[str]]
"""For each Function or test function, the name of the field in each of its components."""

_WRAPPERS = (classes.Grad, classes.Restricted, classes.Variable)
_LINEAR = (
    *_WRAPPERS,
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.Conj, classes.Real, classes.CellAvg, classes.FacetAvg),
)


@dataclass(frozen=True)
class Dependence:
    """The most derivatives on each field in an expression, and on each pair in its Hessian."""

    first: Mapping[str, int] = field(default_factory=dict)
    second: Mapping[tuple[str, str], int] = field(default_factory=dict)

    def __add__(self, other: "Dependence") -> "Dependence":
        return Dependence(_most(self.first, other.first), _most(self.second, other.second))

    def __mul__(self, other: "Dependence") -> "Dependence":
        pairs = {(f, g): i + j for f, i in self.first.items() for g, j in other.first.items()}
        return self + other + Dependence({}, _most(pairs, {k[::-1]: n for k, n in pairs.items()}))


def dependence_of(form: ufl.Form, names: Names, discontinuous: Iterable[str] = ()) -> Dependence:
    """How an `expanded` form depends on the fields. A jump counts as a derivative."""
    whole = Dependence()
    for integral in form.integrals():
        whole += (own := dependence_at_points(integral.integrand(), names))
        if integral.integral_type() == "interior_facet":
            whole += Dependence(
                {}, {pair: 2 for pair in own.second if set(pair) <= {*discontinuous}}
            )
    return whole


def dependence_at_points(expression: Any, names: Names) -> Dependence:
    """How an `expanded` expression depends on the fields."""
    known: dict[Any, Dependence] = {}
    for node in unique_post_traversal(expression):
        known[node] = _of_node(node, [known[operand] for operand in node.ufl_operands], names)
    return known[expression]


def _of_node(node: Any, operands: list[Dependence], names: Names) -> Dependence:
    if not operands:
        return Dependence(dict.fromkeys(names.get(node, ()), 0))
    if isinstance(node, classes.Grad):
        return Dependence({name: order + 1 for name, order in operands[0].first.items()})
    if isinstance(node, classes.Indexed) and (name := _selected_field(node, names)):
        return Dependence({name: operands[0].first[name]})
    if isinstance(node, classes.Conditional):
        return operands[1] + operands[2]
    if isinstance(node, classes.Product):
        return operands[0] * operands[1]
    if isinstance(node, classes.Division):
        return operands[0] * (operands[1] * operands[1])
    whole = sum(operands, Dependence())
    return whole if isinstance(node, _LINEAR) else whole * whole


def _selected_field(node: Any, names: Names) -> str | None:
    """The one field of a mixed space that a fixed first index picks."""
    source, (index, *_) = node.ufl_operands
    while isinstance(source, _WRAPPERS):
        source = source.ufl_operands[0]
    is_mixed = len(set(names.get(source, ()))) > 1
    return names[source][int(index)] if is_mixed and isinstance(index, classes.FixedIndex) else None


def _most[K](first: Mapping[K, int], second: Mapping[K, int]) -> dict[K, int]:
    return {key: max(first.get(key, 0), second.get(key, 0)) for key in (*first, *second)}
