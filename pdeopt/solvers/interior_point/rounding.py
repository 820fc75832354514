"""The last step, from the central path onto the bounds that are active.

The path never reaches a bound. This step fixes the unknowns whose bounds are active, and solves
for the others. The barriers stay in its matrix, so that the step moves least what has least room.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pdeopt.convex.sets import ActiveSet, Interval
from pdeopt.linalg.blocks import BlockVector, Masks
from pdeopt.parallel import count
from pdeopt.solvers.interior_point.barriers import Barrier
from pdeopt.solvers.interior_point.step import BarrierStep
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.system.conditions import Condition, Equations, at_bounds
from pdeopt.solvers.system.newton import Newton
from pdeopt.solvers.system.starts import clipped
from pdeopt.solvers.system.system import System, Term
from pdeopt.solvers.system.terms import ConstraintTerm

_REFINEMENTS = 4


def rounded(newton: Newton, x: BlockVector, active_sets: Mapping[str, ActiveSet]) -> Iterate:
    """The iterate on these active sets that is nearest to a point of the path. Collective.

    Args:
        newton: On the system with the barriers, which stay as they are.
    """
    model, terms = newton.system.model, newton.system.terms
    inactive = [t for t in terms if isinstance(t, Barrier) and _may_be_left_out(t, active_sets)]
    terms = [term for term in terms if term not in inactive]
    barriers = [term for term in terms if isinstance(term, Barrier)]
    x = x.only(name for name in x if not any(b.constraint.name == name for b in inactive))
    target, fixed = _on_bounds(barriers, x, active_sets, model.fixed)

    system = System(model, [*terms, _Fixed(fixed)])
    step = BarrierStep(replace(newton, system=system), barriers, system.at(x))
    # A box loses its multiplier where it is not active. A state bound keeps its own, since the
    # state could not be clipped if the step passed it.
    step.directions = [
        b.centering_direction() if b.constraint.is_penalized else d for b, d in step.pairs()
    ]
    step.add(target - x)
    _solve_with_refinement(step, newton.tolerance / 2)

    x = BlockVector({n: np.where(fixed.get(n, False), target[n], x[n] + step.change[n]) for n in x})
    multipliers = {
        b.constraint.name: b.multiplier_after(direction) for b, direction in step.pairs()
    }
    multipliers |= {term.name: x[term.name] for term in terms if isinstance(term, ConstraintTerm)}
    return Iterate(clipped(model.constraints, x.only(model.fixed)), multipliers)


def _solve_with_refinement(step: BarrierStep, accuracy: float) -> None:
    """Stiff barriers magnify the error that a solve leaves, so one solve may not be enough."""
    step.solve(accuracy, reduction=1.0)
    for _ in range(_REFINEMENTS):
        if (error := step.error()) <= accuracy:
            return
        step.solve(np.inf, reduction=max(accuracy / error / 2, 1e-3))


class _Fixed(Term):
    def __init__(self, masks: Masks) -> None:
        self._masks = masks

    def conditions(self) -> dict[str, Condition]:
        return {name: Equations(mask) for name, mask in self._masks.items()}


def _may_be_left_out(barrier: Barrier, active_sets: Mapping[str, ActiveSet]) -> bool:
    constraint = barrier.constraint
    return not constraint.is_box and not count(constraint.comm, active_sets[constraint.name])


def _on_bounds(
    barriers: Sequence[Barrier], x: BlockVector, active_sets: Mapping[str, ActiveSet], fixed: Masks
) -> tuple[BlockVector, Masks]:
    """x on the active bounds of its boxes and at the zeros of its L1 cost, and where that is."""
    fixed = dict(fixed)
    for box in (barrier.constraint for barrier in barriers if barrier.constraint.is_box):
        (block,), bounds = box.gradient, box.admissible
        assert isinstance(bounds, Interval)
        active = active_sets[box.name] * ~fixed[block]
        x = x.replacing({block: at_bounds(x[block], active, bounds.lower, bounds.upper)})
        fixed[block] = fixed[block] | (active != 0)
    return x, fixed
