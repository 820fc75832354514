"""What the descent asks of a method for its quadratic problems."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import Failure
from pdeopt.parallel import Array
from pdeopt.solvers.descent.quadratic import Quadratic
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.iterate import Iterate, Report


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """A quadratic problem's solution, or a step towards it.

    Attributes:
        size: Of the step, in the norm of the proximal term.
        is_feasible: If not, the linearized constraints cannot hold, and this is a compromise.
        is_minimum: Whether the problem was convex, and solved as accurately as asked.
        report: The last one of the method that solved it.
    """

    x: BlockVector
    multipliers: Mapping[str, Array]
    size: float
    is_feasible: bool = True
    is_minimum: bool = False
    report: Report | None = None


class Subproblems(Protocol):
    """Solves the quadratic problems. All methods are collective."""

    def propose(
        self, quadratic: Quadratic, start: Iterate, trust: Trust, error: float
    ) -> Proposal | Failure:
        """Minimize with a proximal term, or say why not.

        Args:
            error: Of the start. The smaller it is, the more accuracy is worth having.
        """

    def report(self, reached: Quadratic, proposal: Proposal) -> Report:
        """On the point that the step has reached, with the proposal's multipliers."""

    def decrement(self, report: Report, gradient: BlockVector) -> float:
        """What a Newton step on the active set would gain from this gradient."""

    def negative_curvature(self, report: Report, *, is_likely: bool) -> BlockVector | None:
        """A direction that keeps the equation and the active set, if a search finds one."""
