"""Mistakes that show only in the assembled problem. All checks are collective."""

import numpy as np

from pdeopt.discretization import spaces
from pdeopt.discretization.derivatives import Derivatives
from pdeopt.discretization.regions import locate_largest
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import count
from pdeopt.solvers.model import STATE


def check_finite(role: str, part: Derivatives, x: BlockVector, unknowns: Unknowns) -> None:
    """Raise if a form or its derivatives are not finite at x."""
    comm, entries = unknowns.domain.mesh.comm, part.gradient(x)
    for (row, _), block in part.hessian(x).items():
        entries += {row: block.row_norms}
    place = None
    for name, values in entries.items():
        if place is None and count(comm, ~np.isfinite(values)):
            _, place = locate_largest(
                unknowns.functions[name].function_space, 1.0 * ~np.isfinite(values)
            )
    if place is not None or (role == "objective" and not np.isfinite(part.value(x))):
        cause = (
            "Check its data."
            if part.is_quadratic
            else "Check its data, and the start values in the Functions."
        )
        raise ProblemError(
            f"The {role} is NaN or infinite{f' near {place}' if place else ''}. {cause}"
        )


def check_unique_state(operator: Sparse, unknowns: Unknowns, *, is_linear: bool) -> None:
    """Raise if the equation cannot tell a component of the state from that plus a constant."""
    free = ~unknowns.fixed[STATE]
    parts = spaces.components(unknowns.functions[STATE].function_space)
    for index, part in enumerate(parts):
        constant = np.zeros(len(free))
        if part is not None:
            constant[part.cell_dofs[part.cell_dofs < len(free)]] = 1.0
        constant *= free
        if count(operator.comm, constant) and not count(
            operator.comm, free & (np.abs(operator @ constant) > 1e-14 * operator.row_norms)
        ):
            subject = "the state" if len(parts) == 1 else f"component {index} of the state"
            if is_linear:
                raise ProblemError(
                    f"The equation has no unique solution: any constant can be added to {subject}, "
                    "as with pure Neumann conditions and no reaction term. Add a Dirichlet "
                    "condition, if only at one point, or a reaction or Robin term."
                )
            raise ProblemError(
                f"The equation, linearized at the start, has no unique solution: any constant can "
                f"be added to {subject}. Add a Dirichlet condition, or put other start values "
                "into the Functions."
            )
