"""The stages on the way to the problem itself: falling extra control costs, rising penalties."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.model import Iterate, Model

E = lambda k, d: float(os.environ.get(k, d))


@dataclass(frozen=True)
class Stage:
    """One regularized problem.

    Attributes:
        penalties: γ for each constraint that is penalized.
        cost_factor: What the control's cost is multiplied by.
        relaxed: Whether the constraints that could be exact are penalized too.
    """

    penalties: Mapping[str, float] = field(default_factory=dict)
    cost_factor: float = 1.0
    relaxed: bool = False


class Schedule:
    """Chooses the stages.

    Args:
        penalties: The user's sequence of γ, which turns the multiplier shifts off.
        cost_factors: The user's sequence, or None to choose one.
    """

    def __init__(
        self, model: Model, penalties: Sequence[float] | None, cost_factors: Sequence[float] | None
    ) -> None:
        self._model = model
        self.shifts = penalties is None
        self._penalties = list(penalties or ())
        self._cost_factors = cost_factors
        self._ranges: dict[str, tuple[float, float]] = {}
        self._gaps: Mapping[str, float] = {}

    def first(self, start: Iterate, *, warm: bool) -> Stage:
        """Start with weak penalties, or near a solution with ones that suit the mesh."""
        model = self._model
        if self._cost_factors is None:
            coupling = max(map(model.scales.coupling, model.controls), default=1.0)
            decades = 0 if warm or not model.constraints else int(np.log10(coupling / E("C0", 1e99)) / E("CS", 1))
            self._cost_factors = [10.0 ** (k * E("CS", 1)) for k in range(decades, 0, -1)]
        self._factors = list(self._cost_factors)
        penalties = {}
        for constraint in model.constraints:
            if constraint.enforcement is Enforcement.PENALTY:
                soft, stiff = self._ranges[constraint.name] = model.scales.penalty_range(constraint)
                known = constraint.name in start.forces
                penalties[constraint.name] = max(soft, E("GW", 0.1) * stiff) if known else E("G0", 1) * soft
        if self._penalties:
            penalties = dict.fromkeys(penalties, self._penalties.pop(0))
        return Stage(penalties, self._factors.pop(0) if self._factors else 1.0)

    def is_last(self, stage: Stage) -> bool:
        """Whether only shifts are left to do."""
        return stage.cost_factor == 1.0 and not self._factors and not self._penalties

    def after(self, stage: Stage, gaps: Mapping[str, float], tolerance: float) -> Stage:
        """The next stage, given how far each penalized constraint is from holding."""
        if stage.cost_factor != 1.0 or self._factors:
            return replace(stage, cost_factor=self._factors.pop(0) if self._factors else 1.0)
        penalties = dict(stage.penalties)
        given = self._penalties.pop(0) if self._penalties else None
        for name, gap in gaps.items():
            if given is not None and self.is_prescribed(name):
                penalties[name] = given
            elif gap > max(tolerance, E("TH", 0.1) * self._gaps.get(name, 0.0)):
                penalties[name] *= E("GF", 10)
        self._gaps = gaps
        return replace(stage, penalties=penalties)

    def is_prescribed(self, name: str) -> bool:
        """Whether the user chooses this constraint's penalty."""
        return not self.shifts and any(
            c.name == name and c.enforcement is Enforcement.PENALTY for c in self._model.constraints
        )

    def relaxed(self, stage: Stage) -> Stage:
        """The stage with every constraint penalized, which gives it a merit function."""
        penalties = dict(stage.penalties)
        for constraint in self._model.constraints:
            if constraint.name not in penalties:
                self._ranges[constraint.name] = self._model.scales.penalty_range(constraint)
                penalties[constraint.name] = E("GU", 10) * self._ranges[constraint.name][0]
        return replace(stage, penalties=penalties, relaxed=True)

    def excess(self, stage: Stage, name: str) -> float:
        """A penalty over the one that holds the roughest violation."""
        return stage.penalties[name] / self._ranges[name][1]
