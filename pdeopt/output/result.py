"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from pdeopt.errors import ProblemError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one Newton step.

    Attributes:
        level: The number of refinements in a nested sweep, else 0.
        iteration: Counts from 1 on each level.
        residual: The relative optimality residual after the step.
        objective: Without penalty terms.
        merit: The augmented Lagrangian.
        violation: The largest violation of a constraint.
        active: The number of points that the step treated as active.
        step_length: 1 for a full step.
        penalty: The largest γ, or 0 if every constraint was enforced exactly.
        linear_iterations: Krylov iterations, 0 with the direct solver.
        linear_solver: "direct" or "multigrid".
    """

    level: int
    iteration: int
    residual: float
    objective: float
    merit: float
    violation: float
    active: int
    step_length: float
    penalty: float
    linear_iterations: int
    linear_solver: str

    def __str__(self) -> str:
        line = (
            f"level {self.level} step {self.iteration:3d}  objective {self.objective:.9e}  "
            f"residual {self.residual:.1e}  active {self.active:7d}  krylov {self.linear_iterations:3d}"
        )
        line += f"  penalty {self.penalty:.1e}" if self.penalty else ""
        return line + (f"  length {self.step_length:.2g}" if self.step_length < 1 else "")


@dataclass(frozen=True)
class ConstraintFields:
    """The multiplier and the active set of one of the user's constraints."""

    constraint: Any
    multiplier: fem.Function
    active_set: fem.Function
    on_control: bool


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """A solution and how it was found. Its Functions are copies that later solves leave alone.

    Attributes:
        objective: Without penalty terms.
        converged: Whether `residual` is below the tolerance.
        residual: The optimality residual, relative and independent of mesh and units.
        violation: The largest violation of a constraint, in its own units.
        iterations: Newton steps on this mesh.
        linear_iterations: Krylov iterations on this mesh, those for the start included.
        history: One record for each Newton step.
        levels: The results on the coarser meshes of a nested sweep, the coarsest first.
    """

    state: fem.Function
    control: Any
    adjoint: fem.Function
    objective: float
    converged: bool
    residual: float
    violation: float
    iterations: int
    linear_iterations: int
    history: Sequence[Step]
    levels: Sequence["Result"] = ()
    _constraints: Sequence[ConstraintFields] = ()
    _forces: Mapping[str, fem.Function] = field(default_factory=dict)
    _supports: Sequence[Any] = ()
    _timings: Mapping[str, float] = field(default_factory=dict)

    def multiplier(self, constraint: Any) -> fem.Function:
        """The constraint's Lagrange multiplier, as a density at the points where it holds.

        For `Bounds` it is positive at the upper bound and negative at the lower. For a
        `NormBound` it is not negative. The constraint may also be given by its position.
        """
        return self._fields(constraint).multiplier

    def active_set(self, constraint: Any) -> fem.Function:
        """A Function that is 1 at the points where the constraint is active, else 0."""
        return self._fields(constraint).active_set

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return (
            f"<Result: {outcome} after {self.iterations} steps, objective {self.objective:.10g}, "
            f"residual {self.residual:.1e}, violation {self.violation:.1e}>"
        )

    def _fields(self, constraint: Any) -> ConstraintFields:
        for position, fields in enumerate(self._constraints):
            if fields.constraint is constraint or (isinstance(constraint, int) and constraint == position):
                return fields
        raise ProblemError(
            "That is not a constraint of the problem that this result solves. Pass the object from "
            "its constraints=[...], or its position there."
        )
