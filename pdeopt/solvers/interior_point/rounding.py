"""The last step, from the central path onto the bounds that are active.

The path never reaches a bound. This step fixes the unknowns whose bounds are active, and solves
for the others. The barriers stay in its matrix, so that the step moves least what has least room.
After Mehrotra and Ye, Math. Programming 62 (1993).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Mask, count
from pdeopt.solvers.conditions import Condition, Equations, Sides
from pdeopt.solvers.constraint import Enforcement, Interval
from pdeopt.solvers.interior_point.barriers import Barrier
from pdeopt.solvers.interior_point.step import BarrierStep
from pdeopt.solvers.model import Iterate
from pdeopt.solvers.newton import Newton
from pdeopt.solvers.starts import clipped
from pdeopt.solvers.system import System, Term
from pdeopt.solvers.terms import ConstraintTerm


class _Fixed(Term):
    def __init__(self, masks: Mapping[str, Mask]) -> None:
        self._masks = masks

    def conditions(self) -> dict[str, Condition]:
        return {name: Equations(mask) for name, mask in self._masks.items()}


def rounded(newton: Newton, x: BlockVector, sides: Mapping[str, Sides]) -> Iterate:
    """The iterate on these active sets that is nearest to a point of the path. Collective.

    Args:
        newton: On the system with the barriers, which stay as they are.
    """
    model, terms = newton.system.model, newton.system.terms
    idle = [t for t in terms if isinstance(t, Barrier) and _is_idle(t, sides)]
    terms = [term for term in terms if term not in idle]
    barriers = [term for term in terms if isinstance(term, Barrier)]
    x = x.only(name for name in x if not any(b.constraint.name == name for b in idle))
    target, fixed = _on_bounds(barriers, x, sides, dict(model.fixed))

    system = System(model, [*terms, _Fixed(fixed)])
    step = BarrierStep(Newton(system, newton.linear, newton.tolerance), barriers, system.at(x))
    # Boxes lose their force where they are not active. A state bound keeps its own, since it
    # cannot be clipped if the step should pass it.
    step.directions = [
        b.holding() if b.constraint.enforcement is Enforcement.PENALTY else direction
        for b, direction in step.pairs()
    ]
    step.move(target - x)
    # Stiff barriers magnify a solve's rounding errors, which a second pass removes if need be.
    for _ in range(2):
        step.solve(1.0, newton.tolerance / 2)
    x = BlockVector({n: np.where(fixed.get(n, False), target[n], x[n] + step.change[n]) for n in x})
    forces = {b.constraint.name: b.force_after(direction) for b, direction in step.pairs()}
    forces |= {t.name: x[t.name] for t in terms if isinstance(t, ConstraintTerm)}
    return Iterate(clipped(model.constraints, x.only(model.fixed)), forces)


def _is_idle(barrier: Barrier, sides: Mapping[str, Sides]) -> bool:
    """Whether it belongs to a constraint that is active nowhere, and so can be left out."""
    constraint = barrier.constraint
    is_box = constraint.enforcement is Enforcement.BOX
    return not is_box and not count(constraint.comm, sides[constraint.name])


def _on_bounds(
    barriers: Sequence[Barrier], x: BlockVector, sides: Mapping[str, Sides], fixed: dict[str, Mask]
) -> tuple[BlockVector, dict[str, Mask]]:
    """x on the active bounds of its boxes and at the zeros of its L1 cost, and where that is."""
    for box in (b.constraint for b in barriers if b.constraint.enforcement is Enforcement.BOX):
        (block,), side, bounds = box.gradient, sides[box.name], box.admissible
        assert isinstance(bounds, Interval)
        side = side * ~fixed[block]
        values = np.where(side > 0, bounds.upper, np.where(side < 0, bounds.lower, x[block]))
        x, fixed[block] = x.replacing({block: values}), fixed[block] | (side != 0)
    return x, fixed
