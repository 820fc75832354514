"""Mistakes that show only in the assembled problem. All checks are collective."""

import numpy as np

from pdeopt.discretization.blocks import STATE
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import count


def check_finite(
    role: str, residual: BlockVector, jacobian: BlockMatrix, value: float, unknowns: Unknowns
) -> None:
    """Raise if what a form gave at the start is not finite."""
    for (row, _), block in jacobian.items():
        residual += {row: block.row_norms}
    advice = "Check its data and, if it is nonlinear, the start values in the Functions."
    for name, values in residual.items():
        if count(unknowns.domain.mesh.comm, ~np.isfinite(values)):
            _, place = locate_largest(
                unknowns.functions[name].function_space, 1.0 * ~np.isfinite(values)
            )
            raise ProblemError(f"The {role} is NaN or infinite near {place}. {advice}")
    if not np.isfinite(value):
        raise ProblemError(f"The {role} is NaN or infinite. {advice}")


def check_unique_state(operator: Sparse, unknowns: Unknowns, *, is_linear: bool) -> None:
    """Raise if the equation cannot tell a component of the state from that plus a constant."""
    free = ~unknowns.fixed[STATE]
    parts = numbering.components(unknowns.functions[STATE].function_space)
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
