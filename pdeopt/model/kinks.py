"""Finding what makes a problem's forms fail to be differentiable."""

from collections.abc import Iterator
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from pdeopt.model.conditions import IntegralBounds
from pdeopt.model.expressions import as_expression, contains, expanded, with_parts_resolved
from pdeopt.model.problem import Problem, controls_of, equations_of, states_of, unknowns_of

_NAMES = {
    classes.Abs: "abs",
    classes.MaxValue: "max_value",
    classes.MinValue: "min_value",
    classes.Conditional: "a conditional",
    classes.Sqrt: "sqrt",
}


def advice_on_kinks(problem: Problem) -> str:
    """What to do about the first function of an unknown that may have a kink, if there is one."""
    unknowns = unknowns_of(problem)
    found = [
        (role, node)
        for role, expression in _expressions(problem)
        for node in unique_pre_traversal(expanded(with_parts_resolved(expression, unknowns)))
        if node._ufl_class_ in _NAMES and contains(_switch(node), unknowns)
    ]
    if not found:
        return ""
    role, node = min(found, key=lambda pair: list(_NAMES).index(pair[1]._ufl_class_))
    cause = f"The {role} applies {_NAMES[node._ufl_class_]} to an unknown, which may have a kink"
    is_of_control = contains(node, controls_of(problem)) and not contains(node, states_of(problem))
    if role == "objective" and isinstance(node, classes.Abs) and is_of_control:
        return f"{cause}. For a cost β∫|u|, take it out and pass sparsity=β to Problem."
    return f"{cause}. Smooth it, as sqrt(z**2 + ε**2) does abs(z), or state it as a constraint."


def _switch(node: Any) -> Any:
    """What decides on which side of the kink a point lies."""
    return node.ufl_operands[0] if isinstance(node, classes.Conditional) else node


def _expressions(problem: Problem) -> Iterator[tuple[str, Any]]:
    parts = [("objective", problem.objective), *(("equation", f) for f in equations_of(problem))]
    parts += [("terminal cost", problem.terminal)]
    parts += [("measured expression", m.expression) for m in problem.measurements]
    for c in problem.constraints:
        parts.append(("constraint", c.form if isinstance(c, IntegralBounds) else c.expression))
    for role, part in parts:
        if isinstance(part, ufl.Form):
            yield from ((role, integral.integrand()) for integral in part.integrals())
        elif part is not None:
            yield role, as_expression(part, role)
