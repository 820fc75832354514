"""One Newton step on the system with barriers."""

from collections.abc import Iterator, Sequence

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.solvers.interior_point.barriers import Barrier
from pdeopt.solvers.interior_point.cones import Direction
from pdeopt.solvers.newton import Newton
from pdeopt.solvers.system import Point


class BarrierStep:
    """The changes of unknowns, slacks and duals from one point. All methods are collective.

    Its aim may change between solves, which all use one matrix and each improve on the last.

    Attributes:
        change: Of the unknowns.
        directions: For each barrier. They agree with `change`, and aim at μ = 0 at first.
    """

    def __init__(self, newton: Newton, barriers: Sequence[Barrier], point: Point) -> None:
        system, self._linear, self._barriers = newton.system, newton.linear, barriers
        _, self._rhs = newton.prepare(point, system.jacobian(point.x))
        others = (term.jacobian(point.x) for term in system.terms if term not in barriers)
        self._without_barriers: BlockMatrix = sum(
            others, system.model.jacobian(point.x.only(system.model.fixed))
        )
        self.change = BlockVector()
        self.directions = [barrier.towards_feasibility() for barrier in barriers]

    def solve(self, reduction: float, accuracy: float) -> None:
        """Reduce the linear equations' residual, by this factor and to this relative size."""
        # The residual comes from the duals themselves. A stiff matrix would round differently.
        rest = self._rhs - self._without_barriers @ self.change
        for barrier, direction in self.pairs():
            rest -= barrier.residual_change(direction, self.change)
        self.move(self._linear.solve(rest, reduction, accuracy))

    def move(self, change: BlockVector) -> None:
        """Add to the change of the unknowns."""
        self.change += change
        self.directions = [direction + b.response(change) for b, direction in self.pairs()]

    def recenter(self, mu: float) -> None:
        """Take the step so far as the predictor, and aim at the central path for μ."""
        self.directions = [barrier.recentered(direction, mu) for barrier, direction in self.pairs()]

    def correct(self, mu: float, length: float) -> None:
        """Aim so that a step of this length would stay near the central path for μ."""
        self.directions = [b.corrected(direction, mu, length) for b, direction in self.pairs()]

    def length(self, fraction: float) -> float:
        """This fraction of the way to the cones' boundary, but no more than the full step."""
        limits = [barrier.inverse_step_limit(direction) for barrier, direction in self.pairs()]
        return fraction / max([*limits, fraction])

    def gap(self, length: float) -> float:
        """The duality gap after this much of the step."""
        return sum(barrier.gap(direction, length) for barrier, direction in self.pairs())

    def pairs(self) -> Iterator[tuple[Barrier, Direction]]:
        """Each barrier with its direction."""
        return zip(self._barriers, self.directions, strict=True)
