"""One Newton step on the system with barriers."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from pdeopt.convex.cones import Direction
from pdeopt.convex.sets import ActiveSet
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import totals
from pdeopt.solvers.interior_point.barriers import Barrier
from pdeopt.solvers.norm import largest_error
from pdeopt.solvers.system.newton import Newton
from pdeopt.solvers.system.system import Evaluation

_TO_BOUNDARY = 0.99
_LEAST_REDUCTION = 0.1
_CENTRALITY_CORRECTORS, _REFINEMENTS = 2, 4
# A further solve pays for a step that is shorter than this. It costs far less than a new matrix.
_SHORT = 0.9


class BarrierStep:
    """The changes of unknowns, slacks and duals from one point. All methods are collective.

    Its aim may change between solves, which all use one matrix and each improve on the last.

    Attributes:
        jacobian: The system's, with the barriers.
        change: Of the unknowns.
        directions: For each barrier. They agree with `change`, and aim at μ = 0 at first.
    """

    def __init__(self, newton: Newton, barriers: Sequence[Barrier], point: Evaluation) -> None:
        system, self._linear, self._barriers = newton.system, newton.linear, barriers
        self._point, self._comm = point, system.comm
        self._adjoints = system.model.adjoints.values()
        self.jacobian = system.jacobian(point.x)
        _, self._rhs = newton.prepare(point, self.jacobian)
        others = (term.jacobian(point.x) for term in system.terms if term not in barriers)
        own = system.model.jacobian(point.x.only(system.model.fixed))
        self._without_barriers = sum(others, own)
        self.change = BlockVector()
        self.directions = [barrier.affine_direction() for barrier in barriers]

    def solve(self, accuracy: float, reduction: float = _LEAST_REDUCTION) -> None:
        """Reduce the linear equations' residual to this relative size, and by this factor."""
        self.add(self._linear.solve(self._residual(), reduction, accuracy))

    def error(self) -> float:
        """The linear equations' residual, in the norms that decide on convergence."""
        residual, point = self._residual(), self._point
        free = {name: condition.free for name, condition in point.linearized.items()}
        return largest_error(self._comm, point.norms, residual.times(free), {})

    def add(self, change: BlockVector) -> None:
        """Add to the change of the unknowns."""
        self.change += change
        self.directions = [direction + b.response(change) for b, direction in self.pairs()]

    def corrected(self, mu: float, accuracy: float) -> tuple["BarrierStep", float]:
        """The step towards the path for μ, with this one as its predictor, and its length.

        Mehrotra's corrector comes first. While the step is short, those of Gondzio follow
        (Comput. Optim. Appl. 6, 1996): each keeps s ∘ z near μ along a somewhat longer step.
        """
        step = self._aimed([b.recentered(direction, mu) for b, direction in self.pairs()], accuracy)
        step._refine(sum(barrier.gap() for barrier in self._barriers))
        length = step.length(_TO_BOUNDARY)
        for _ in range(_CENTRALITY_CORRECTORS):
            if length > _SHORT:
                break
            wanted = min(1.5 * length + 0.2, 1.0)
            trial = step._aimed([b.corrected(d, mu, wanted) for b, d in step.pairs()], accuracy)
            if (longer := trial.length(_TO_BOUNDARY)) < 1.01 * length:
                break
            step, length = trial, longer
        return step, length

    def length(self, fraction: float) -> float:
        """This fraction of the way to the cones' boundary, but no more than the full step."""
        limits = [barrier.inverse_step_limit(direction) for barrier, direction in self.pairs()]
        return fraction / max([*limits, fraction])

    def gap(self, length: float) -> float:
        """The duality gap after this much of the step."""
        return sum(barrier.gap(direction, length) for barrier, direction in self.pairs())

    def active_sets(self) -> dict[str, ActiveSet]:
        """The active sets that the step indicates, while it aims at μ = 0."""
        return {b.constraint.name: b.indicated_set(direction) for b, direction in self.pairs()}

    def pairs(self) -> Iterator[tuple[Barrier, Direction]]:
        """Each barrier with its direction."""
        return zip(self._barriers, self.directions, strict=True)

    def _residual(self) -> BlockVector:
        """From the duals themselves, since the stiff matrix would round differently."""
        residual = self._rhs - self._without_barriers @ self.change
        for barrier, direction in self.pairs():
            residual -= barrier.residual_change(direction, self.change)
        return residual

    def _refine(self, gap: float) -> None:
        """Solve on while the residual changes the objective by more than the gap.

        The accuracy that was asked for is relative to terms that an offset may have inflated.
        """
        for _ in range(0 if self._linear.is_direct or not gap else _REFINEMENTS):
            factors, residual = self.change + self._point.x.only(self._adjoints), self._residual()
            works = totals(self._comm, *(part @ residual[name] for name, part in factors.items()))
            if sum(map(abs, works)) <= gap:
                return
            self.solve(np.inf)

    def _aimed(self, directions: list[Direction], accuracy: float) -> "BarrierStep":
        step = copy(self)
        step.directions = directions
        step.solve(accuracy)
        return step
