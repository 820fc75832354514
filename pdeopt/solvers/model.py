"""The protocol between a discretization and the solvers.

A model is the smooth part F(x) of an optimality system. For the problem

    minimize J(y, u)  subject to  e(y, u) = 0  and  G x + offset ∈ C,

the unknowns are x = (y, u, p), and F is the gradient of the Lagrangian J + ⟨p, e⟩. So the block
of F that is named after an adjoint holds its state equation, and the one that is named after a
state holds its adjoint equation. An obstacle problem has neither: its unknown counts as a control.

The state may be several blocks, and a block may hold a whole trajectory. The solvers never look at
the entries of the equation's derivative, which may be `MatrixFree`. They apply it, and they solve
with it through the `Inverse` that comes with the model.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol, runtime_checkable

from mpi4py import MPI

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Masks
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.inverses.triangular import BlockTriangular
from pdeopt.parallel import Array
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.fields import Fields
from pdeopt.solvers.norm import Norm


class Model(Protocol):
    """F(x) and the constraints. All methods are collective."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the unknowns."""

    @property
    def fixed(self) -> Masks:
        """For each block of x, the unknowns that keep their first value, such as Dirichlet dofs."""

    @property
    def fields(self) -> Fields:
        """The physical fields within those blocks."""

    @property
    def controls(self) -> Sequence[str]:
        """The blocks that determine the others."""

    @property
    def adjoints(self) -> Mapping[str, str]:
        """For each block of the state, that of its adjoint."""

    @property
    def constraints(self) -> Sequence[Constraint]:
        """The constraints, with at most one box on a block."""

    @property
    def scales(self) -> "Scales":
        """The typical sizes at the latest Jacobian."""

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant."""

    @property
    def is_convex(self) -> bool:
        """Whether it is known to be a convex quadratic. If not, its Hessian is examined."""

    @property
    def is_variational(self) -> bool:
        """Whether F is the gradient of a Lagrangian. If not, the objective only gives a scale."""

    def residual(self, x: BlockVector) -> BlockVector:
        """F(x)."""

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        """F'(x)."""

    def objective(self, x: BlockVector) -> float:
        """The value that is minimized, with the `l1_cost` that F leaves out."""


class Equation(Protocol):
    """The state equation, for given controls. All methods are collective."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the unknowns."""

    @property
    def fixed(self) -> Masks:
        """For each block, the unknowns that keep their value."""

    @property
    def equation_inverse(self) -> BlockTriangular:
        """Solves with the `operator`, for one group of states after the other."""

    def equations(self, x: BlockVector, states: Collection[str]) -> BlockVector:
        """The residual of these states' equations, under the states' names."""

    def operator(self, x: BlockVector, states: Collection[str]) -> BlockMatrix:
        """The derivative of that residual by the same states."""


@runtime_checkable
class ControlModel(Model, Equation, Protocol):
    """A model that can also give the parts which a descent in the controls needs."""

    @property
    def has_unique_state(self) -> bool:
        """Whether the controls determine it. If not, only the whole system can be solved."""

    @property
    def needs_balance(self) -> bool:
        """Whether there is a state only for controls that balance the loads."""

    @property
    def has_coefficient_control(self) -> bool:
        """Whether a control is more than a source, which multigrid could treat with the state."""

    @property
    def cost_inverse(self) -> Inverse:
        """Solves with the controls' own blocks of the Hessian."""

    def residual(self, x: BlockVector, rows: Collection[str] | None = None) -> BlockVector:
        """F(x), or these blocks of it."""

    def gauss_newton(self, x: BlockVector) -> BlockMatrix:
        """F'(x) without the second derivatives of the equation and of what is measured."""


class Scales(Protocol):
    """Typical sizes, which free the solvers from units and from the mesh. All are collective."""

    @property
    def discretization_error(self) -> float:
        """The relative error that a mesh of this size leaves, about h²."""

    def of(self, jacobian: BlockMatrix) -> "Scales":
        """The sizes for a Jacobian with other control costs."""

    def norms(self, x: BlockVector, constraint_terms: BlockVector) -> dict[str, Norm]:
        """How to measure each block near x, where the constraints add these terms Gᵀλ to F."""

    def units(self, objective_change: float) -> dict[str, tuple[Array, Array]]:
        """By block, the sizes of unknowns and residuals that change the objective by this much."""

    def curvature(self, block: str) -> Array:
        """A positive diagonal that stands in for the block's own Hessian: α times the mass."""

    def damping(self, block: str) -> Array | None:
        """The part of `curvature` that the Hessian lacks, if a control has no cost somewhere."""

    def coupling(self, block: str) -> float:
        """The reduced Hessian's eigenvalue for the smoothest control, over its `curvature`."""

    def penalty_range(self, constraint: Constraint) -> tuple[float, float]:
        """The γ at which a penalty is as stiff as the reduced Hessian: smooth modes, rough ones."""


def primal_blocks(model: Model) -> list[str]:
    """The states and the controls."""
    return [name for name in model.fixed if name not in model.adjoints.values()]
