"""Mistakes that show only in the assembled problem. All checks are collective."""

import numpy as np

from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.parallel import totals


def check_finite(
    role: str, residual: BlockVector, jacobian: BlockMatrix, value: float, unknowns: Unknowns
) -> None:
    """Raise if what a form gave at the start is not finite."""
    for (row, _), block in jacobian.items():
        residual += {row: block.row_norms}
    advice = "Check its data and, if it is nonlinear, the start values in the Functions."
    faults = totals(unknowns.domain.mesh.comm, *(~np.isfinite(part) for part in residual.values()))
    for (name, values), is_faulty in zip(residual.items(), faults, strict=True):
        if is_faulty:
            space, steps = unknowns.functions[name].function_space, unknowns.lengths[name]
            _, place = unknowns.locate_largest(space, 1.0 * ~np.isfinite(values), steps)
            raise ProblemError(f"The {role} is NaN or infinite near {place}. {advice}")
    if not np.isfinite(value):
        raise ProblemError(f"The {role} is NaN or infinite. {advice}")
