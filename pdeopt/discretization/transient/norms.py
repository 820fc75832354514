"""The distance between a trajectory and a reference, in L² over time."""

from typing import Any

import ufl
from dolfinx import fem

from pdeopt.discretization.analysis import norms
from pdeopt.discretization.forms.assembly import Assembler
from pdeopt.discretization.transient.trajectory import Trajectory, at_step


def errors_in_time(
    assembler: Assembler, trajectory: fem.Function, reference: Any, measures: list[ufl.Measure]
) -> dict[str, float]:
    """As `norms.errors`, with each square summed over the steps, times Δt. Collective.

    A steady function has its error in space alone.

    Args:
        reference: A trajectory with the same times, an expression, or a function that gives one
            for the Constant t.
    """
    if not isinstance(trajectory, Trajectory):
        return norms.errors(assembler, trajectory, reference, measures)
    times, t = trajectory.times, fem.Constant(assembler.mesh, 0.0)
    if callable(reference) and not isinstance(reference, ufl.core.expr.Expr):
        reference = reference(t)
    sources = [f for f in (trajectory, reference) if isinstance(f, Trajectory)]
    holders = [at_step(source, 0) for source in sources]
    length = times[1] - times[0] if len(times) > 1 else times[0]

    def integrate(form: ufl.Form) -> float:
        terms = []
        for step, time in enumerate(times):
            t.value = time
            for holder, source in zip(holders, sources, strict=True):
                holder.x.array[:] = source.values[step]
            terms.append(assembler.scalar(form))
        return float(length * sum(terms))

    reference = holders[1] if isinstance(reference, Trajectory) else reference
    return norms.errors(assembler, holders[0], reference, measures, integrate)
