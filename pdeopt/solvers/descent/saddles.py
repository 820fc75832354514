"""Leaving a stationary point that is no minimum. All is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import total
from pdeopt.solvers.descent.curvature import is_semidefinite
from pdeopt.solvers.descent.merit import Merit
from pdeopt.solvers.descent.quadratic import Quadratic, with_affine_constraints
from pdeopt.solvers.descent.state import restored
from pdeopt.solvers.descent.subproblem import Subproblems
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate, Report, Reports
from pdeopt.solvers.model import Model, primal_blocks


def past_saddles(
    steps: Reports,
    model: Model,
    start: Iterate,
    subproblems: Subproblems,
    tolerance: float,
    descend: Callable[[Iterate], Reports] | None,
) -> Reports:
    """The steps to a stationary point, and a descent from it for as long as it is a saddle."""
    goal = np.inf
    while True:
        for report in steps:
            yield report
        if report.objective > goal:  # The way from the last saddle has gained nothing.
            return
        goal = report.objective - tolerance * abs(report.objective)
        if is_semidefinite(with_affine_constraints(model, report.iterate), report.iterate.x):
            return
        # A coarser mesh has already shown the curvature of the smooth directions.
        direction = subproblems.negative_curvature(report, is_likely=not start.is_prolonged)
        lower = direction and _lower_point(model, report, direction, tolerance)
        if lower is None:
            return
        yield replace(report, error=1.0, step_active_sets=None)
        if descend is None:
            raise Stalled("the iteration ended at a saddle point")
        steps = descend(Iterate(lower))


def _lower_point(
    model: Model, report: Report, direction: BlockVector, tolerance: float
) -> BlockVector | None:
    """Search along a direction of negative curvature, to both sides.

    The curvature is the Lagrangian's. Where the direction leaves a curved constraint, only that may
    fall, and the objective follows once the descent has returned to the constraint.
    """
    x, direction, merit = report.iterate.x, direction.only(primal_blocks(model)), Merit(model)
    # With the multipliers themselves as penalties, a curved constraint costs what it is worth.
    merit.adapt({name: values / 2 for name, values in report.iterate.multipliers.items()})
    before, curvature = merit(model, x), Quadratic(model, report.iterate).curvature(direction)
    longest = np.sqrt(np.float64(abs(before) or 1.0) / abs(curvature))
    gain, otherwise = tolerance * abs(before), None
    for length in longest * (-0.5) ** np.arange(30):
        trial = restored(model, x + length * direction)
        if trial and merit(model, trial) < before - gain:
            return trial
        if trial and _change_of_lagrangian(model, report.iterate, trial) < -gain:
            otherwise = otherwise or trial
    return otherwise


def _change_of_lagrangian(model: Model, start: Iterate, x: BlockVector) -> float:
    general = [c for c in model.constraints if not c.is_box]
    works = [start.multiplier(c) @ (c.value(x) - c.value(start.x)) for c in general]
    return model.objective(x) - model.objective(start.x) + total(model.comm, works)
