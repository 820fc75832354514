"""What the solvers need to know of a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.parallel import Array
from pdeopt.solvers.conditions import Gauge
from pdeopt.solvers.constraint import Constraint, Enforcement

STATE, ADJOINT = "state", "adjoint"
BARRIER = "barrier"


def is_state_bound(constraint: Constraint) -> bool:
    """Whether it bounds the state alone at points, so that its multiplier may be a measure."""
    return constraint.enforcement is Enforcement.PENALTY and list(constraint.gradient) == [STATE]


class Scales(Protocol):
    """Estimates that free the solvers from units and from the mesh. All are collective."""

    @property
    def discretization_error(self) -> float:
        """The relative error that a mesh of this size leaves, about h²."""

    def of(self, jacobian: BlockMatrix) -> "Scales":
        """The estimates for a Jacobian with other control costs."""

    def gauges(self, x: BlockVector, forces: BlockVector) -> dict[str, Gauge]:
        """What counts as large in each block near x, where the constraints add these forces."""

    def units(self, energy: float) -> dict[str, tuple[Array, Array]]:
        """By block, the unknowns and the residuals that go with this change of the objective."""

    def curvature(self, block: str) -> Array:
        """A positive diagonal that is like the block's own Hessian."""

    def damping(self, block: str) -> Array:
        """The part of `curvature` that the Hessian lacks, where a control has no cost."""

    def coupling(self, block: str) -> float:
        """The largest curvature that the other blocks add to it, as a multiple of its own."""

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """The penalties that just hold the smoothest, and the roughest, violation in check."""


class Model(Protocol):
    """The smooth part F(x) of a complementarity system, and its constraints. All collective."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the unknowns."""

    @property
    def fixed(self) -> Masks:
        """For each block, the unknowns that keep their first value."""

    @property
    def controls(self) -> Sequence[str]:
        """The blocks that determine the others."""

    @property
    def constraints(self) -> Sequence[Constraint]:
        """The constraints, with at most one box on a block."""

    @property
    def scales(self) -> Scales:
        """The estimates at the latest Jacobian."""

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant."""

    @property
    def is_variational(self) -> bool:
        """Whether F is the gradient of a Lagrangian. If not, the objective only gives a scale."""

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x)."""

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """F'(x)."""

    def objective(self, x: BlockVector) -> float:
        """The value that is minimized, with the `absolute_cost` that F leaves out."""


@dataclass(frozen=True)
class Iterate:
    """Values of the model's unknowns, and what else is known of them.

    Attributes:
        forces: By the constraint's name.
        penalties: Each penalty's γ by that name; or, on the central path, its μ as `BARRIER`.
        is_warm: Whether it solves a nearby problem.
        is_prolonged: Whether that is the problem on a coarser mesh.
        handover: The point of that problem's central path from which this one's is best joined.
    """

    x: BlockVector
    forces: Mapping[str, Array] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    is_warm: bool = False
    is_prolonged: bool = False
    handover: "Iterate | None" = None
