"""The names of the blocks of unknowns. Stored results contain them."""

from pdeopt.solvers.constraint import Constraint

STATE, ADJOINT = "state", "adjoint"


def is_state_bound(constraint: Constraint) -> bool:
    """Whether it bounds the state alone at points, so that its multiplier may be a measure."""
    return constraint.is_penalized and list(constraint.gradient) == [STATE]
