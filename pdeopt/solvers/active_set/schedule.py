"""The stages on the way to the problem itself: falling control costs, then rising penalties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate

_GROWTH = 10.0
# The range is an estimate, and misses how far a state has decayed on its way from the control.
_LIMIT = 1e30


@dataclass(frozen=True)
class Stage:
    """One regularized problem.

    Attributes:
        penalties: γ for each constraint that is penalized.
        cost_factor: What the control's cost is multiplied by.
    """

    penalties: Mapping[str, float]
    cost_factor: float


class Schedule:
    """Chooses the stages.

    Args:
        ranges: The natural range of each penalized constraint's γ.
        penalties: The user's sequence of γ, if any.
        cost_factors: The user's sequence of multiples of the control's cost.

    Attributes:
        shifts: Whether each stage shifts the penalties by the last one's multipliers.
    """

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]],
        penalties: Sequence[float] | None,
        cost_factors: Sequence[float] | None,
    ) -> None:
        self._ranges = ranges
        self.shifts = bool(self._ranges) and penalties is None
        self._penalties = list(penalties) if self._ranges and penalties is not None else []
        self._cost_factors = [*(() if cost_factors is None else cost_factors), 1.0]
        self._errors: Mapping[str, float] = {}

    def first(self, start: Iterate) -> Stage:
        """Weak penalties, or ones that suit the mesh where the multiplier is roughly known."""
        penalties = {
            name: start.penalties.get(
                name, max(smooth, rough) if name in start.multipliers else smooth
            )
            for name, (smooth, rough) in self._ranges.items()
        }
        if self._penalties:
            penalties = dict.fromkeys(penalties, self._penalties.pop(0))
        return Stage(penalties, self._cost_factors.pop(0))

    @property
    def has_prescribed_stages(self) -> bool:
        """Whether stages remain that must be visited however small the error is."""
        return bool(self._cost_factors or self._penalties)

    def after(self, stage: Stage, errors: Mapping[str, float], tolerance: float) -> Stage:
        """The next stage, given how far each penalized constraint is from holding."""
        if self._cost_factors:
            return replace(stage, cost_factor=self._cost_factors.pop(0))
        if self._penalties:
            return replace(stage, penalties=dict.fromkeys(stage.penalties, self._penalties.pop(0)))
        # A penalty rises only if shifting alone is slow, since large ones slow the linear solves.
        penalties = dict(stage.penalties)
        for name, error in errors.items():
            if error > max(tolerance, self._errors.get(name, 0.0) / _GROWTH):
                penalties[name] *= _GROWTH
                if penalties[name] > _LIMIT * max(self._ranges[name]):
                    raise Stalled("the penalties grow without end")
        self._errors = errors
        return replace(stage, penalties=penalties)
