"""Telling a slow descent from one that has come to a halt."""

import numpy as np

from pdeopt.linalg.failures import Failure
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Report

_PATIENCE, _MAX_FAILURES = 8, 8
# A fall of the merit by this share counts as progress.
_LEAST_FALL = 1e-9
# A smooth function never needs a proximal weight so far above its own curvature for long.
_STIFF = 1e2


class Progress:
    """The record of the accepted steps."""

    def __init__(self) -> None:
        self._error, self._merit, self._idle_steps = 1.0, np.inf, 0
        self._failures = 0
        self._cause: Failure | None = None

    def is_breakthrough(self, report: Report) -> bool:
        """Whether to accept a step that does not lower the merit.

        It must halve the least error so far, which can only go on if the iteration converges.
        """
        return report.error < self._error / 2

    def note_failure(self, cause: Failure | None) -> None:
        """Raise `Stalled` after several attempts in a row that have given no step."""
        self._failures, self._cause = self._failures + 1, cause or self._cause
        if self._failures >= _MAX_FAILURES:
            raise Stalled("no step lowers the objective").after(self._cause)

    def note(self, report: Report, weight: float) -> None:
        """Raise `Stalled` after several steps that have lowered neither error nor merit."""
        self._failures, self._cause = 0, None
        has_moved = abs(report.merit - self._merit) > _LEAST_FALL * abs(report.merit)
        has_progressed = report.error < 0.7 * self._error or (has_moved and weight < _STIFF)
        self._idle_steps = 0 if has_progressed else self._idle_steps + 1
        self._error, self._merit = min(self._error, report.error), report.merit
        if self._idle_steps >= _PATIENCE:
            raise Stalled("the steps no longer make progress")
