"""From the solver's last report to the user's `Result`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from dolfinx import fem

from pdeopt.discretization import spaces
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.pointwise import Sampled
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.linalg.blocks import BlockVector
from pdeopt.output.details import ConstraintFields, Details, Handover
from pdeopt.output.field import Field
from pdeopt.output.result import Result, details_of, figures_of, result_from
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Ball, Enforcement
from pdeopt.solvers.model import Iterate
from pdeopt.solvers.progress import Progress
from pdeopt.solvers.starts import clipped
from pdeopt.workflows.iteration import Outcome


def make_result(
    discrete: DiscreteProblem, model: DiscreteModel, outcome: Outcome, seconds: Mapping[str, float]
) -> Result:
    """Write the iterate into the user's Functions, and describe it. Collective."""
    progress, history, converged = outcome.progress, outcome.history, outcome.failure is None
    x, restart = progress.iterate.x, progress.restart or progress.iterate
    if converged:
        # Within the tolerance a control may lie just beyond its bounds, which users expect to hold.
        x = clipped(model.constraints, x)
    forces = (progress.iterate if converged else restart).forces
    figures = {
        "objective": model.accurate_objective(x),
        "converged": converged,
        "residual": float(progress.error),
        "violation": discrete.violation(x),
        "iterations": len(history),
        "linear_iterations": outcome.linear_iterations,
        "history": history,
    }
    sampled = discrete.constraints.sampled
    details = Details(
        unknowns=_unknown_fields(discrete.unknowns, x),
        constraints=[_constraint_fields(discrete, k, s, progress) for k, s in enumerate(sampled)],
        forces=_densities(discrete, forces),
        handover=progress.handover and _handover(discrete, progress.handover),
        penalties={name: float(penalty) for name, penalty in restart.penalties.items()},
        seconds=seconds,
        has_control_list=not isinstance(discrete.problem.control, fem.Function),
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


def _densities(discrete: DiscreteProblem, forces: Mapping[str, Array]) -> dict[str, fem.Function]:
    return {
        s.rows.name: spaces.write(fem.Function(s.space), forces[s.rows.name] / s.rows.weights)
        for s in discrete.constraints.sampled
        if s.rows.name in forces
    }


def _handover(discrete: DiscreteProblem, iterate: Iterate) -> Handover:
    functions = discrete.unknowns.copies(iterate.x)
    return Handover(functions, _densities(discrete, iterate.forces), iterate.penalties)


def _unknown_fields(unknowns: Unknowns, x: BlockVector) -> dict[str, Field]:
    unknowns.write(x)
    fields = {}
    for name, copy in unknowns.copies(x).items():
        support = ~unknowns.fixed[name] if name in unknowns.controls else None
        fields[name] = Field(
            name.replace(" ", "_"), name, copy, support, unknowns.is_on_facets(name)
        )
    return fields


def _constraint_fields(
    discrete: DiscreteProblem, position: int, sampled: Sampled, progress: Progress
) -> ConstraintFields:
    rows, constraints = sampled.rows, discrete.constraints
    density = constraints.share(sampled, progress.iterate.forces) / rows.weights
    active = constraints.share(sampled, progress.sides) != 0
    if progress.phase == "interior-point":  # A barrier's force vanishes nowhere.
        density = density * np.repeat(active, rows.admissible.width)
    is_norm = isinstance(rows.admissible, Ball)
    is_integral = rows.enforcement is Enforcement.BORDER
    subject = "mixed" if len(rows.gradient) > 1 else next(iter(rows.gradient))
    subject = "norm" if is_norm else "integral" if is_integral else subject
    subject = f"constraint {position} ({subject})"
    where = (sampled.selected[:: rows.admissible.width], sampled.on_facets)
    multiplier = sampled.function(rows.norms(density) if is_norm else density)
    indicator = sampled.function(active)
    return ConstraintFields(
        Field(f"multiplier_{position}", f"multiplier of {subject}", multiplier, *where),
        Field(f"active_set_{position}", f"active set of {subject}", indicator, *where, True),
        discrete.problem.constraints[position],
        [spaces.numbers_of(f)[0] for f in (multiplier, indicator)] if is_integral else None,
    )
