"""From the solver's last report to the user's `Result`."""

from collections.abc import Mapping

from dolfinx import fem

from pdeopt.discretization import spaces
from pdeopt.discretization.discrete import DiscreteModel, DiscreteProblem
from pdeopt.discretization.pointwise import Sampled
from pdeopt.output.field import Field
from pdeopt.output.result import ConstraintFields, Details, Result
from pdeopt.solvers.constraint import Ball
from pdeopt.solvers.model import ADJOINT, STATE
from pdeopt.solvers.progress import Progress
from pdeopt.solvers.starts import clipped
from pdeopt.workflows.iteration import Outcome


def make_result(
    discrete: DiscreteProblem, model: DiscreteModel, outcome: Outcome, seconds: Mapping[str, float]
) -> Result:
    """Write the iterate into the user's Functions, and describe it. Collective."""
    progress, history, converged = outcome.progress, outcome.history, outcome.failure is None
    unknowns, forces = discrete.unknowns, progress.iterate.forces
    # Within the tolerance a control may lie just beyond its bounds, which users expect to hold.
    x = clipped(model.constraints, progress.iterate.x) if converged else progress.iterate.x
    objective = model.accurate_objective(x)
    unknowns.write(x)
    fields = {}
    for name, function in unknowns.functions.items():
        support = ~unknowns.fixed[name] if name in unknowns.controls else None
        copy = function.copy()
        copy.name = function.name
        fields[name] = Field(
            name.replace(" ", "_"), name, copy, support, unknowns.is_on_facets(name)
        )
    constraints = [
        _constraint_fields(discrete, position, sampled, progress)
        for position, sampled in enumerate(discrete.constraints.sampled)
    ]
    densities = {
        s.rows.name: spaces.write(fem.Function(s.sites.space), forces[s.rows.name] / s.rows.weights)
        for s in discrete.constraints.sampled
        if s.rows.name in forces
    }
    controls = tuple(fields[name].function for name in unknowns.controls)
    return Result(
        state=fields[STATE].function,
        control=controls[0]
        if isinstance(discrete.problem.control, fem.Function)
        else controls or None,
        adjoint=fields[ADJOINT].function if controls else None,
        objective=objective,
        converged=converged,
        residual=float(progress.error),
        violation=discrete.violation(x),
        iterations=len(history),
        linear_iterations=outcome.linear_iterations,
        history=history,
        _details=Details(fields, constraints, densities, seconds),
    )


def _constraint_fields(
    discrete: DiscreteProblem, position: int, sampled: Sampled, progress: Progress
) -> ConstraintFields:
    rows, constraints = sampled.rows, discrete.constraints
    density = constraints.share(sampled, progress.iterate.forces) / rows.weights
    active = constraints.share(sampled, progress.sides) != 0
    is_norm = isinstance(rows.admissible, Ball)
    subject = (
        "norm" if is_norm else "mixed" if len(rows.gradient) > 1 else next(iter(rows.gradient))
    )
    subject = f"constraint {position} ({subject})"
    where = (sampled.sites.selected[:: rows.admissible.width], sampled.on_facets)
    multiplier = sampled.function(rows.norms(density) if is_norm else density)
    return ConstraintFields(
        discrete.problem.constraints[position],
        Field(f"multiplier_{position}", f"multiplier of {subject}", multiplier, *where),
        Field(
            f"active_set_{position}",
            f"active set of {subject}",
            sampled.function(active),
            *where,
            is_indicator=True,
        ),
    )
