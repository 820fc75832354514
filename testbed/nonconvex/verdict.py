"""Whether an independent gradient confirms the answer to a statement."""

import pdeopt
from testbed.nonconvex.independent import stationarity

CONFIRMED = 1e-5


def outcome(statement, domain, grid, **options):
    """The verdict, the steps, and what there is to add."""
    try:
        result = pdeopt.solve(statement.build(domain), **options)
    except pdeopt.ConvergenceError as failure:
        verdict = "falsely infeasible" if "infeasible" in str(failure) else "gave up"
        return verdict, failure.result.iterations, str(failure)
    error = stationarity(statement, grid, result)
    return (
        "confirmed" if error <= CONFIRMED else "falsely converged",
        result.iterations,
        f"{error:.0e}",
    )
