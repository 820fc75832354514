"""From the solver's last report to the user's `Result`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from dolfinx import fem

from pdeopt.convex.sets import Interval
from pdeopt.discretization.constraints.pointwise import DiscreteConstraint
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.transient.trajectory import holding
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockVector
from pdeopt.model.constants import ConstantControl
from pdeopt.model.problem import is_list
from pdeopt.output.details import ConstraintFields, Details, PathPoint
from pdeopt.output.field import Field
from pdeopt.output.result import Result, details_of, figures_of, result_from
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.iterate import Iterate, Report
from pdeopt.workflows.history import History


def make_result(
    discrete: DiscreteProblem, model: DiscreteModel, history: History, seconds: Mapping[str, float]
) -> Result:
    """Write the iterate into the user's Functions, and describe it. Collective."""
    report, converged = history.report, history.converged
    x, restart = report.iterate.x, report.restart or report.iterate
    if converged:
        x = model.kernel.normalized(x)
    multipliers = (report.iterate if converged else restart).multipliers
    figures = {
        "objective": model.accurate_objective(x),
        "converged": converged,
        "residual": float(report.error),
        "violation": discrete.violation(x),
        "iterations": len(history.steps),
        "linear_iterations": history.linear_iterations,
        "history": tuple(history.steps),
    }
    sampled = discrete.constraints.sampled
    details = Details(
        unknowns=_unknown_fields(discrete.unknowns, x),
        constraints=[_constraint_fields(discrete, k, s, report) for k, s in enumerate(sampled)],
        multipliers=_densities(discrete, multipliers),
        path_point=None if report.path_point is None else _path_point(discrete, report.path_point),
        penalties={name: float(penalty) for name, penalty in restart.penalties.items()},
        seconds=seconds,
        has_state_list=is_list(discrete.problem.state),
        has_control_list=is_list(discrete.problem.control),
        constants=constant_controls(discrete.unknowns),
        times=() if discrete.problem.time is None else tuple(discrete.problem.time.times.tolist()),
    )
    return result_from(figures, details, discrete.problem)


def adopt_result(discrete: DiscreteProblem, stored: Result, x: BlockVector) -> Result:
    """A stored result, whose unknowns are x, as if the problem had just been solved. Collective."""
    problem, details = discrete.problem, details_of(stored)
    pairs = zip(details.constraints, problem.constraints, strict=True)
    details = replace(
        details,
        unknowns=_unknown_fields(discrete.unknowns, x),
        constraints=[replace(fields, constraint=constraint) for fields, constraint in pairs],
    )
    return result_from(figures_of(stored), details, problem)


def constant_controls(unknowns: Unknowns) -> list[str]:
    """The blocks of the controls that are Constants."""
    return [name for name, u in unknowns.controls.items() if isinstance(u, ConstantControl)]


def _densities(
    discrete: DiscreteProblem, multipliers: Mapping[str, Array]
) -> dict[str, fem.Function]:
    return {
        s.rows.name: holding(s.space, multipliers[s.rows.name] / s.rows.weights, s.times)
        for s in discrete.constraints.sampled
        if s.rows.name in multipliers
    }


def _path_point(discrete: DiscreteProblem, iterate: Iterate) -> PathPoint:
    functions = discrete.unknowns.copies(iterate.x)
    return PathPoint(functions, _densities(discrete, iterate.multipliers), iterate.penalties)


def _unknown_fields(unknowns: Unknowns, x: BlockVector) -> dict[str, Field]:
    unknowns.write(x)
    fields = {}
    for name, copy in unknowns.copies(x).items():
        support = unknowns.step.support(name) if name in unknowns.controls else None
        fields[name] = Field(
            name.replace(" ", "_"), name, copy, support, unknowns.step.is_on_facets(name)
        )
    return fields


def _constraint_fields(
    discrete: DiscreteProblem, position: int, sampled: DiscreteConstraint, report: Report
) -> ConstraintFields:
    rows, constraints = sampled.rows, discrete.constraints
    density = constraints.share(sampled, report.iterate.multipliers) / rows.weights
    active = constraints.share(sampled, report.active_sets) != 0
    if report.phase == "interior-point":  # A barrier's multiplier vanishes nowhere.
        density = density * np.repeat(active, rows.admissible.width)
    is_norm = not isinstance(rows.admissible, Interval)
    is_integral = rows.enforcement is Enforcement.BORDER
    subject = "mixed" if len(rows.gradient) > 1 else next(iter(rows.gradient))
    subject = "norm" if is_norm else "integral" if is_integral else subject
    subject = f"constraint {position} ({subject})"
    where = (sampled.selected[:: rows.admissible.width], sampled.on_facets)
    multiplier = sampled.function(rows.magnitudes(density) if is_norm else density)
    indicator = sampled.function(active)
    return ConstraintFields(
        Field(f"multiplier_{position}", f"multiplier of {subject}", multiplier, *where),
        Field(f"active_set_{position}", f"active set of {subject}", indicator, *where, True),
        discrete.problem.constraints[position],
        [numbering.numbers_of(f)[0] for f in (multiplier, indicator)] if is_integral else None,
    )
