"""Where a method starts from, and what it reports after each step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pdeopt.convex.sets import ActiveSet
from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, count
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.system import Evaluation, System

BARRIER = "barrier"
"""In `Iterate.penalties`, the name of the barrier parameter μ."""


@dataclass(frozen=True)
class Iterate:
    """Values of the model's unknowns, and what else a method needs to go on from them.

    Attributes:
        multipliers: By the constraint's name, as far as they are known.
        penalties: Each penalty's γ by that name; or, on the central path, its μ as `BARRIER`.
        is_warm: Whether it solves a nearby problem.
        is_prolonged: Whether that is the problem on a coarser mesh.
        path_point: The point of that problem's central path at which to join this one's.
    """

    x: BlockVector
    multipliers: Mapping[str, Array] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    is_warm: bool = False
    is_prolonged: bool = False
    path_point: "Iterate | None" = None

    def multiplier(self, constraint: Constraint) -> Array:
        """The constraint's multiplier, or zero if it is not known."""
        return self.multipliers.get(constraint.name, np.zeros(len(constraint.weights)))


@dataclass(frozen=True, kw_only=True)
class Report:
    """An iterate and its quality.

    Attributes:
        active_sets: Those that the iterate predicts, by the constraint's name.
        error: The optimality residual.
        merit: The augmented Lagrangian.
        step_active_sets: Those of the step that led here, or None if there was no step.
        penalty: The largest γ.
        own_iterations: Krylov iterations that the linear solver does not know of.
        is_reduced: Whether the step was found in the reduced space, without the linear solver.
        linearization: The system and the point that give the Newton matrix at the iterate.
        restart: The start with which an unfinished solve goes on, if it is not the iterate.
        path_point: The point of the central path at which a finer mesh should join it.
    """

    iterate: Iterate
    active_sets: Mapping[str, ActiveSet]
    error: float
    objective: float
    merit: float
    step_active_sets: Mapping[str, ActiveSet] | None = None
    step_length: float = 1.0
    penalty: float = 0.0
    own_iterations: int = 0
    is_reduced: bool = False
    phase: str = "active-set"
    linearization: tuple[System, Evaluation] | None = None
    restart: Iterate | None = None
    path_point: Iterate | None = None

    @classmethod
    def unsolved(cls, model: Model, start: Iterate) -> "Report":
        """The report on a start that nothing is known of. Collective."""
        constraints, objective = model.constraints, model.objective(start.x)
        return cls(
            iterate=Iterate(start.x, {c.name: np.zeros(len(c.weights)) for c in constraints}),
            active_sets={c.name: c.admissible.active_set(c.value(start.x)) for c in constraints},
            error=1.0,
            objective=objective,
            merit=objective,
        )

    @property
    def is_step(self) -> bool:
        """Whether a step led here."""
        return self.step_active_sets is not None

    def active_penalized(self, model: Model) -> list[Constraint]:
        """The penalized constraints that are active somewhere. Collective."""
        penalized = (c for c in model.constraints if c.is_penalized)
        return [c for c in penalized if count(model.comm, self.active_sets[c.name])]


type Reports = Iterator[Report]
"""A running method. Its last report is a solution, or else a `Failure` follows."""
