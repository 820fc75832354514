"""A descent method for problems that are nonlinear or not convex. All is collective.

It is sequential quadratic programming on iterates that solve the state equation. A proximal term
shortens the steps as in the Levenberg-Marquardt method, and a line search lowers the objective
plus an exact penalty. Near a strict minimum both drop out, which leaves Newton's method.
"""

from dataclasses import replace

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import Failure
from pdeopt.parallel import largest
from pdeopt.solvers.constraint import VIOLATED
from pdeopt.solvers.descent.line_search import AcceptedStep, Attempt, LineSearch
from pdeopt.solvers.descent.quadratic import Quadratic, exact_and_gauss_newton
from pdeopt.solvers.descent.start import first_point, off_flat_violations
from pdeopt.solvers.descent.state import constraint_load, with_adjoint
from pdeopt.solvers.descent.subproblem import Subproblems
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.failures import Infeasible, Stalled
from pdeopt.solvers.iterate import Iterate, Reports
from pdeopt.solvers.model import Model, primal_blocks

# Below this error, a quadratic problem's solution is a warm start for the next.
_NEAR = 0.1


def descend(model: Model, subproblems: Subproblems, start: Iterate, tolerance: float) -> Reports:
    """Report each step on the way to a stationary point."""
    x = first_point(model, start.x, subproblems)
    iterate = replace(start, x=off_flat_violations(model, x))
    iterate = iterate if start.is_warm else replace(iterate, x=with_adjoint(model, iterate))
    search = LineSearch(model, subproblems, tolerance, iterate.x)
    exact, simplified = exact_and_gauss_newton(model, Quadratic(model, iterate))
    is_exact = start.is_warm
    trust, error = (Trust(), 0.0) if start.is_warm else (Trust.far_from_the_solution(), 1.0)
    while True:
        quadratic = (exact if is_exact else simplified).relaxed(trust.share)
        found = subproblems.propose(quadratic, iterate, trust, error)
        proposal, failure = (None, found) if isinstance(found, Failure) else (found, None)
        if proposal and not proposal.is_feasible and not _is_violated(model, iterate.x):
            # The iterate itself is feasible for the quadratic problem, so its solver has failed.
            proposal, failure = None, Stalled("a quadratic problem was not solved")
        if is_exact and not (
            proposal and proposal.is_feasible and proposal.size <= 2 * trust.radius
        ):
            is_exact = False  # Negative curvature has led it astray.
            continue
        attempt = Attempt(quadratic, trust, proposal) if proposal else None
        step = search.along(attempt) if attempt else None
        if attempt is None or step is None:
            if proposal and not proposal.is_feasible:
                yield replace(subproblems.report(exact, proposal), error=1.0, step_active_sets=None)
                raise Infeasible
            search.progress.note_failure(failure)
            # The curvature of a step that went astray says nothing of a shorter one.
            curvature = attempt.curvature if attempt and not is_exact else 0.0
            trust = trust.after_failure(proposal.size if proposal else 0.0, curvature)
            is_exact, error = (
                False,
                min(error, 1e-3) if attempt else error,
            )  # It may have been too rough.
            continue

        yield (report := step.report)
        if (error := report.error) <= tolerance:
            return
        search.progress.note(report, trust.weight)
        size, is_feasible = attempt.proposal.size, attempt.proposal.is_feasible
        trust = trust.after_step(report.step_length, step.agreement, size, attempt.curvature)
        is_exact = is_feasible and _is_exact_better(exact, simplified, attempt, step)
        multipliers = report.iterate.multipliers if is_feasible else {}
        iterate = Iterate(report.iterate.x, multipliers, is_warm=error < _NEAR)
        iterate = replace(iterate, path_point=report.path_point)
        exact, simplified = exact_and_gauss_newton(model, step.reached)


def _is_violated(model: Model, x: BlockVector) -> bool:
    return any(
        largest(c.comm, c.violation(x)) > VIOLATED * largest(c.comm, c.value(x))
        for c in model.constraints
    )


def _is_exact_better(
    exact: Quadratic, simplified: Quadratic, attempt: Attempt, step: AcceptedStep
) -> bool:
    """Which Hessian has better predicted the change of the slope along the step.

    Dennis, Gay and Welsch, ACM Trans. Math. Software 7 (1981), choose in much the same way.
    """
    change = (attempt.at(step.report.step_length) - exact.x).only(primal_blocks(exact))

    def slope(at: Quadratic) -> float:
        load = constraint_load(at, Iterate(at.x, attempt.proposal.multipliers))
        return change.dot(at.residual(at.x) + load, at.comm)

    found = slope(step.reached) - slope(exact)
    return abs(exact.curvature(change) - found) <= abs(simplified.curvature(change) - found)
