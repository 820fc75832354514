"""The exact penalty function that the descent lowers."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.parallel import Array, largest, mean, total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.model import Model

_MEMORY = 4


class Merit:
    """The objective plus Σ ρ max|violation|, with ρ ≥ 2 ‖λ‖₁. All methods are collective."""

    def __init__(self, model: Model) -> None:
        self._general = [c for c in model.constraints if not c.is_box]
        self._penalties = np.zeros(len(self._general))
        self._ceilings = [_typical_bound(c) if c.nonlinear else np.inf for c in self._general]
        is_curved = any(c.nonlinear or c.gradient.keys() & model.adjoints for c in self._general)
        self._recent: deque[Array] = deque(maxlen=_MEMORY if is_curved else 1)

    def __call__(self, model: Model, x: BlockVector) -> float:
        """The value for the model, or for a quadratic that stands in for it. NaN gives ∞.

        So does a violation that rises to the size of its bound. A linearization may not see the
        bound coming, and then has no multiplier to warn with.
        """
        parts = _parts(model, x)
        allowed = np.max([self._ceilings, *(known[1:] for known in self._recent)], axis=0)
        is_far = bool(self._recent) and np.any(parts[1:] > allowed * (1 + 1e-6))
        return np.inf if is_far else self._weighted(parts)

    def penalty(self, model: Model, x: BlockVector) -> float:
        """The value without the objective."""
        return float(self._penalties @ _parts(model, x)[1:])

    def adapt(self, multipliers: Mapping[str, Array]) -> None:
        """Raise the penalties at once, and let them fall soon: early multipliers are far off."""
        needed = [2 * total(c.comm, c.magnitudes(multipliers[c.name])) for c in self._general]
        self._penalties = np.maximum(needed, self._penalties / 10)

    def remember(self, model: Model, x: BlockVector) -> None:
        """Note an iterate."""
        self._recent.append(_parts(model, x))

    def reference(self) -> float:
        """The value to undercut: the highest of a few iterates, if a constraint is curved.

        A good step along a curved constraint raises the merit, and the next one repairs that.
        """
        return max(map(self._weighted, self._recent))

    def _weighted(self, parts: Array) -> float:
        value = float(parts[0] + self._penalties @ parts[1:])
        return value if np.isfinite(value) else np.inf


def _typical_bound(constraint: Constraint) -> float:
    limits = constraint.admissible.limits
    return mean(constraint.comm, limits[limits < 1e19]) or np.inf


def _parts(model: Model, x: BlockVector) -> Array:
    violations = (largest(model.comm, c.violation(x)) for c in model.constraints if not c.is_box)
    return np.array([model.objective(x), *violations])
