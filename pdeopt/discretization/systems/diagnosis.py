"""Mistakes that show only in the assembled problem. All checks are collective."""

import numpy as np

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.spaces.regions import locate_largest
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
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


def check_unique_state(operator: BlockMatrix, unknowns: Unknowns) -> None:
    """Raise if a linear equation cannot tell a component of a state from that plus a constant."""
    comm = unknowns.domain.mesh.comm
    for name, state in unknowns.states.items():
        free, parts = ~unknowns.fixed[name], numbering.components(state.function_space)
        column = {row: block for (row, other), block in operator.items() if other == name}
        for index, part in enumerate(parts):
            constant = np.zeros(len(free))
            if part is not None:
                constant[part.cell_dofs[part.cell_dofs < len(free)]] = 1.0
            constant *= free
            is_felt = any(
                count(comm, ~unknowns.fixed[row] & (np.abs(b @ constant) > 1e-14 * b.row_norms))
                for row, b in column.items()
            )
            if count(comm, constant) and not is_felt:
                subject = f"the {name}" if len(parts) == 1 else f"component {index} of the {name}"
                raise ProblemError(
                    f"The equation has no unique solution: any constant can be added to {subject}, "
                    "as with pure Neumann conditions and no reaction term. Add a Dirichlet "
                    "condition, if only at one point, or a reaction or Robin term."
                )
