"""Boundary conditions and constraints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeopt.domain.tags import Labels
from pdeopt.errors import ProblemError
from pdeopt.model.expressions import (
    Expression,
    as_expression,
    check_number,
    components_of,
    unwrapped,
)
from pdeopt.parallel import Array

type Where = Labels | Sequence[Sequence[float]] | Array | Callable[[Array], npt.ArrayLike] | None


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The boundary condition `function = value`, imposed at the dof points.

    Where conditions overlap, the later one holds.

    Attributes:
        function: The state, or components of it such as `y[0]` or `y.sub(0)`.
        value: A number (for every component), a Constant, a Function or a UFL expression. One
            that contains the control makes this Dirichlet control.
        on: The number or name of a facet tag or of a set of points, or a list of them; a list of
            nodes by their coordinates, such as `[(0, 0), (1, 0)]`; or a function that marks
            boundary points given as an array of shape (3, n). None is the whole boundary.
    """

    function: Expression
    value: Expression
    on: Where = None

    def __post_init__(self) -> None:
        shape = as_expression(self.function, "The function of a Dirichlet condition").ufl_shape
        _check_shape(self.value, shape, "The value of a Dirichlet condition")


def applies_to(bc: Dirichlet | fem.DirichletBC, state: fem.Function) -> bool:
    """Whether the boundary condition constrains this state."""
    if isinstance(bc, Dirichlet):
        return bool(components_of(bc.function, state))
    return bool(unwrapped(state.function_space).contains(unwrapped(bc.function_space)))


class PointwiseConstraint(ABC):
    """An expression of the unknowns stays in a convex set, at each point of a region.

    Attributes:
        holds_in_cells: Whether an expression of the state alone is sampled at quadrature points, as
            suits a gradient. Otherwise it is sampled at the dof points.
    """

    expression: Expression
    on: Where
    holds_in_cells: ClassVar[bool] = False

    @abstractmethod
    def data(self) -> list[Expression]:
        """The expressions that define the set, which must not contain the unknowns."""


@dataclass(frozen=True, eq=False)
class Bounds(PointwiseConstraint):
    """The pointwise constraint `lower ≤ expression ≤ upper`.

    It holds at the dof points of the control's space if the expression contains the control, else
    at those of the state's. Its multiplier is positive at the upper bound, negative at the lower.

    Attributes:
        expression: The control, the state, a component, or a smooth function of them such as
            `c * u + y` or `u * y`.
        lower, upper: Numbers, Constants, Functions or UFL expressions. None is no bound.
        on: The number or name of a cell tag, a facet tag or a set of points, or a list of them; a
            list of nodes by their coordinates, such as `[(0, 0), (1, 0)]`; or a function that
            marks points given as an array of shape (3, n). None is everywhere.
    """

    expression: Expression
    lower: Expression | None = None
    upper: Expression | None = None
    on: Where = None

    def __post_init__(self) -> None:
        shape = as_expression(self.expression, "The expression of Bounds").ufl_shape
        if self.lower is None and self.upper is None:
            raise ProblemError("Bounds needs a lower or an upper bound.")
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None:
                _check_shape(bound, shape, f"The {side} bound")

    def data(self) -> list[Expression]:
        """The bounds that are given."""
        return [bound for bound in (self.lower, self.upper) if bound is not None]


@dataclass(frozen=True, eq=False)
class NormBound(PointwiseConstraint):
    """The pointwise constraint `|expression| ≤ upper`, in the Euclidean norm.

    It holds at quadrature points: one per cell for the gradient of a P1 state on simplices. If
    the expression contains the control, it holds at the control's dof points.

    Attributes:
        expression: A smooth function of the unknowns, such as `grad(y) - g` or a stress.
        upper: A number, a Constant, a Function or a UFL expression, not negative.
        on: A cell tag's number or name, a list of them, or a function that marks points given as
            an array of shape (3, n). None is everywhere.
    """

    expression: Expression
    upper: Expression
    on: Where = None
    holds_in_cells: ClassVar[bool] = True

    def __post_init__(self) -> None:
        as_expression(self.expression, "The expression of NormBound")
        _check_shape(self.upper, (), "The upper bound of NormBound")

    def data(self) -> list[Expression]:
        """The bound."""
        return [self.upper]


@dataclass(frozen=True, eq=False)
class IntegralBounds:
    """The constraint `lower ≤ form ≤ upper`, such as a budget or an average.

    Its multiplier is a number: positive at the upper bound, negative at the lower.

    Attributes:
        form: A smooth functional of the state and the control, such as `u * dx` or `u**2 * dx`.
        lower, upper: Numbers or Constants, equal for an equality. None is no bound.
    """

    form: ufl.Form
    lower: Expression | None = None
    upper: Expression | None = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ProblemError("IntegralBounds needs a lower or an upper bound.")
        for bound in (self.lower, self.upper):
            if bound is not None:
                check_number(bound, "A bound of IntegralBounds")


def _check_shape(value: Expression, shape: tuple[int, ...], role: str) -> None:
    found = as_expression(value, role).ufl_shape
    if found not in ((), shape):
        expected = f"a scalar or of shape {shape}" if shape else "a scalar"
        raise ProblemError(f"{role} must be {expected}, but has shape {found}.")
