"""The names of the blocks of unknowns. Stored results contain them."""

from collections.abc import Mapping, Sequence

from pdeopt.solvers.constraint import Constraint

STATE, CONTROL, ADJOINT = "state", "control", "adjoint"
EARLIER = "earlier "
"""Before the name of a state, that of the Function with its values one step ago. It is no block."""


def named[T](kind: str, items: Sequence[T]) -> dict[str, T]:
    """The items by block name. Several of a kind are numbered."""
    if len(items) == 1:
        return {kind: items[0]}
    return {f"{kind} {k}": item for k, item in enumerate(items)}


def of_kind[T](kind: str, blocks: Mapping[str, T]) -> dict[str, T]:
    """The blocks of the states, the controls or the adjoints."""
    return {name: item for name, item in blocks.items() if name.startswith(kind)}


def adjoint_of(state: str) -> str:
    """The block of a state's adjoint."""
    return state.replace(STATE, ADJOINT)


def is_state_bound(constraint: Constraint) -> bool:
    """Whether it bounds the state alone at points, so that its multiplier may be a measure."""
    return constraint.is_penalized and all(name.startswith(STATE) for name in constraint.gradient)
