"""The parts of a problem that its checks read."""

from typing import Any, Protocol

import ufl

from pdeopt.domain.domain import Domain
from pdeopt.model.expressions import Expression
from pdeopt.model.time import Time


class Statement(Protocol):
    """The arguments of a `Problem`, which holds them but has not yet checked them."""

    domain: Domain
    objective: ufl.Form | None
    equation: Any
    bcs: tuple[Any, ...]
    constraints: tuple[Any, ...]
    sparsity: Expression
    measurements: tuple[Any, ...]
    time: Time | None
    initial: Expression
    terminal: ufl.Form | None
    steady: tuple[Any, ...]
    _initial: list[Any]  # `initial` as one expression for each state.
