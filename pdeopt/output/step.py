"""The record of one Newton step."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Step:
    """One entry of `Result.history`, and what a callback receives. It prints as a progress line.

    Attributes:
        level: The number of refinements in a nested sweep, else 0.
        iteration: Counts from 1 on each level.
        phase: "active-set", or the name of the method that took over when that stalled.
        residual: The relative optimality residual after the step.
        objective: Without penalty terms.
        merit: The augmented Lagrangian.
        violation: The largest violation of a constraint.
        active: The number of points that the step treated as active.
        step_length: 1 for a full step.
        penalty: The largest γ, or 0 if no constraint was penalized.
        linear_iterations: Krylov iterations, 0 with the direct solver.
        linear_solver: "direct", "multigrid", "gmres", "lsqr", or "reduced" for an iteration in the
            controls alone.
    """

    level: int
    iteration: int
    phase: str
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
        parts = [
            f"level {self.level} step {self.iteration:3d}",
            f"objective {self.objective:.9e}",
            f"residual {self.residual:.1e}",
            f"active {self.active:7d}",
            "direct" if self.linear_solver == "direct" else f"krylov {self.linear_iterations:3d}",
        ]
        if self.penalty:
            parts.append(f"penalty {self.penalty:.1e}")
        if self.phase != "active-set":
            parts.append(f"{self.phase}, length {self.step_length:.2g}")
        return "  ".join(parts)
