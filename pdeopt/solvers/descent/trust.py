"""How far the quadratic model is trusted."""

from dataclasses import dataclass

import numpy as np

_FIRST_WEIGHT = 1e-3
_POOR, _GOOD = 0.25, 0.75


@dataclass(frozen=True)
class Trust:
    """The limits of a step.

    Attributes:
        weight: Of the proximal term, as a multiple of the reduced Hessian's largest eigenvalue.
        radius: In the norm of that term. It ends a step where the curvature is not positive.
        share: Of the violation that the step has to remove. No weight shortens that part of it.
        successes: The steps in a row that have gone as predicted.
    """

    weight: float = 0.0
    radius: float = np.inf
    share: float = 1.0
    successes: int = 0

    @classmethod
    def far_from_the_solution(cls) -> "Trust":
        """For a cold start."""
        return cls(_FIRST_WEIGHT)

    @property
    def is_full(self) -> bool:
        """Whether the step is Newton's."""
        return not self.weight and self.share == 1

    def after_step(self, length: float, agreement: float, size: float, curvature: float) -> "Trust":
        """The limits with which the step would have had the length that proved right.

        Args:
            length: The fraction of the step that was taken.
            agreement: The fall of the Lagrangian over the predicted one.
            size: The whole step's norm.
            curvature: Along it, in the units of the weight.
        """
        if length < 1 or agreement < _POOR:
            fraction = max(length, 0.1) if length < 1 else 0.5
            weight = self.weight + (curvature + self.weight) * (1 / fraction - 1)
            return Trust(weight, 2 * min(length, 0.5) * size, self.share * min(2 * fraction, 1.0))
        radius, share = 4 * (size or self.radius), min(4 * self.share, 1.0)
        if agreement < _GOOD:
            return Trust(self.weight / 1.5, radius / 2, share)
        weight = self.weight / 3 ** (self.successes + 1)
        weight *= weight > 1e-3 * curvature
        return Trust(
            weight, float(np.clip(self.radius, radius, 4 * radius)), share, self.successes + 1
        )

    def after_failure(self, size: float, curvature: float) -> "Trust":
        """Where there was no step, or none that lowered the merit."""
        weight = 4 * (self.weight + curvature) or _FIRST_WEIGHT
        return Trust(weight, size / 4 or self.radius, self.share / 4)
