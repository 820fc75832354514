"""Gradient projection and conjugate gradients, for a quadratic that need not be convex.

Projected gradient steps find the face, and conjugate gradients minimize on it: Moré and Toraldo,
SIAM J. Optim. 1 (1991), and Lin and Moré, SIAM J. Optim. 9 (1999). Each step lowers the quadratic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdeopt.linalg.conjugate_gradients import ConjugateGradients
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.parallel import Array, Mask, count, largest, total
from pdeopt.solvers.descent.feasible_steps import FeasibleSteps

type Operator = Callable[[Array], Array]

_MAX_FACES, _MAX_ITERATIONS, _MAX_TRIALS = 10, 500, 12
# A stage ends when its gain falls to this share of the best.
_SLOW_PROGRESS = 0.1
_ARMIJO, _DECREMENT_ACCURACY, _WEAK, _CANCELLED = 0.01, 1e-2, 1e-8, 1e-13
# Earlier directions are kept up to this many numbers on a rank.
_MEMORY = 40_000_000


@dataclass(frozen=True)
class FaceStep:
    """What conjugate gradients have found.

    Attributes:
        image: The Hessian times the step.
        negative: A direction of negative curvature, if they have met one.
    """

    step: Array
    image: Array
    is_solved: bool
    negative: Array | None = None


class ProjectedCG:
    """Lowers q(s) = gradient · s + ½ s · hessian(s) over feasible steps. All is collective.

    Args:
        preconditioner: Gives the one for the unknowns that are free.
    """

    def __init__(
        self,
        hessian: Operator,
        gradient: Array,
        feasible: FeasibleSteps,
        preconditioner: Callable[[Mask], Operator],
    ) -> None:
        self._hessian, self._feasible, self._preconditioner = hessian, feasible, preconditioner
        self._comm, self._length = feasible.comm, 1.0
        self._norm, self._radius = feasible.metric, np.inf
        self.step = feasible.project(np.zeros(len(gradient)))[0]
        self._gradient = gradient + hessian(self.step) if count(self._comm, self.step) else gradient

    def minimize(self, reduction: float, norm: Array, radius: float) -> bool:
        """Improve `step`. Returns whether it is a minimum, to this reduction of the gradient.

        Args:
            norm, radius: It ends where Σ norm × step² reaches radius², as Steihaug's method does.
        """
        self._norm, self._radius = (
            norm,
            max(radius, 2 * self._dot(self.step, norm * self.step) ** 0.5),
        )
        feasible, best, goal = self._feasible, 0.0, None
        movable = feasible.lower < feasible.upper
        has_bounds = count(self._comm, movable & np.isfinite([feasible.lower, feasible.upper]))
        has_bounds += sum(row.lower < row.upper for row in feasible.rows)
        for _ in range(_MAX_FACES):
            gain = self._gradient_projection() if has_bounds else 0.0
            free, normals = self._face()
            precondition = self._within(free, normals)
            residual, preconditioned = precondition(-self._gradient)
            goal = goal or reduction**2 * self._dot(residual, preconditioned)
            found = self._on_face(precondition, -self._gradient, goal)
            is_inside = self._is_inside(self.step + found.step)
            gain += self._search(found, is_inside)
            if found.is_solved and is_inside and not count(self._comm, self._face()[0] & ~free):
                return True
            is_at_radius = self._dot(self.step, self._norm * self.step) > (0.8 * self._radius) ** 2
            if is_at_radius or (is_inside and not found.is_solved) or gain <= reduction * best:
                break
            best = max(best, gain)
        return False

    def multipliers(self) -> list[float]:
        """The rows' multipliers at the step."""
        feasible = self._feasible
        return (
            feasible.project(self.step - self._gradient / feasible.metric)[1]
            if feasible.rows
            else []
        )

    def decrement(self, gradient: Array) -> float:
        """What the minimum on the face gains from this gradient."""
        precondition = self._within(*self._face())
        goal = _DECREMENT_ACCURACY**2 * self._dot(*precondition(gradient))
        found = self._on_face(precondition, gradient, goal, _MAX_ITERATIONS)
        return abs(self._dot(gradient, found.step)) / 2

    def negative_curvature(self, iterations: int) -> Array | None:
        """Look for a direction of negative curvature on the face, from a random residual.

        A bound without a multiplier holds nothing, and is left out.
        """
        precondition = self._within(*self._face(_WEAK))
        random = np.random.default_rng(self._comm.rank).random(len(self.step)) - 0.25
        residual, preconditioned = precondition(random * np.sqrt(self._feasible.metric))
        goal = 1e-12 * self._dot(residual, preconditioned)
        return self._on_face(precondition, residual, goal, iterations).negative

    def _on_face(
        self,
        precondition: Callable[[Array], tuple[Array, Array]],
        residual: Array,
        goal: float,
        iterations: int | None = None,
    ) -> FaceStep:
        """Conjugate gradients. Without a given number, they end early once the face is left."""
        step, image, best = np.zeros(len(residual)), np.zeros(len(residual)), 0.0
        kept = int(_MEMORY * self._comm.size / (2 * total(self._comm, len(residual))))
        method = ConjugateGradients(self._comm, self._hessian, precondition, residual, kept)
        for _ in range(iterations or _MAX_ITERATIONS):
            if not method.square > goal:
                return FaceStep(step, image, is_solved=True)
            found = method.direction()
            direction, curvature, slope = found.vector, found.curvature, found.slope
            flat = 1e-14 * self._dot(direction, self._feasible.metric * direction)
            length, longest = slope / max(abs(curvature), flat), self._room(step, direction)
            # Along negative curvature without a radius, go as far as if it were positive.
            length = min(length, longest) if curvature > flat or longest == np.inf else longest
            step, image = step + length * direction, image + length * found.image
            if length == longest or not curvature > flat:
                return FaceStep(step, image, False, None if curvature > flat else direction)
            best = max(best, method.advance(found) * slope)
            is_slow = not iterations and length * slope < _SLOW_PROGRESS * best
            if is_slow and not self._is_inside(self.step + step):
                break
        return FaceStep(step, image, is_solved=False)

    def _room(self, change: Array, direction: Array) -> float:
        """The length at which the direction reaches the radius, from `step` + `change`."""
        start, weighted = self.step + change, self._norm * direction
        square, mixed = self._dot(direction, weighted), self._dot(start, weighted)
        left = max(self._radius**2 - self._dot(start, self._norm * start), 0.0)
        return float((np.sqrt(mixed**2 + square * left) - mixed) / square)

    def _face(self, weak: float | None = None) -> tuple[Mask, list[Array]]:
        """The unknowns that no bound holds, and the normals of the rows that hold.

        Args:
            weak: If given, a bound holds only with more than this share of the largest slope.
        """
        feasible, step, multipliers = self._feasible, self.step, self.multipliers()
        pairs = list(zip(multipliers, feasible.rows, strict=True))
        slope = sum((multiplier * row.normal for multiplier, row in pairs), self._gradient)
        held = ((step <= feasible.lower) & (slope >= 0)) | ((step >= feasible.upper) & (slope <= 0))
        if weak is not None:
            is_firm = np.abs(slope) > weak * largest(self._comm, slope * held)
            held &= is_firm | (feasible.lower == feasible.upper)
        return ~held, [row.normal for m, row in pairs if m or row.lower == row.upper]

    def _within(
        self, free: Mask, normals: Sequence[Array]
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Gives a residual without its part along the normals, and a direction in the face."""
        precondition = self._preconditioner(free)
        responses = [precondition(normal * free) for normal in normals]
        gram = np.reshape([self._dot(n, r) for n in normals for r in responses], 2 * [len(normals)])
        inverse = np.linalg.pinv(gram, hermitian=True) if normals else gram

        def within(residual: Array) -> tuple[Array, Array]:
            shares = inverse @ [self._dot(response, residual) for response in responses]
            residual = free * sum((-s * n for s, n in zip(shares, normals, strict=True)), residual)
            direction = precondition(residual)
            square = self._dot(residual, direction)
            if abs(square) <= _CANCELLED**2 * (shares @ gram @ shares):
                return 0 * residual, 0 * direction  # It is noise, which would lead off the face.
            if square < 0:
                raise LinearSolveError("the cost's Hessian is not positive")
            return residual, direction

        return within

    def _gradient_projection(self) -> float:
        """One projected gradient step, whose length adapts. Returns the gain."""
        descent = -self._gradient / self._feasible.metric
        for trial in range(_MAX_TRIALS):
            if (gain := self._try(self._length * descent)) is not None:
                self._length *= 1 if trial else 3
                return gain
            self._length /= 3
        return 0.0

    def _search(self, found: FaceStep, is_inside: bool) -> float:
        """Go along the projected path. Returns the gain."""
        if is_inside:
            gain = -self._dot(found.step, self._gradient + found.image / 2)
            self.step, self._gradient = self.step + found.step, self._gradient + found.image
            return gain
        gains = (self._try(0.4**k * found.step) for k in range(_MAX_TRIALS))
        return next((gain for gain in gains if gain is not None), 0.0)

    def _try(self, change: Array) -> float | None:
        """Take the projected change if it passes Armijo's test, and return its gain."""
        step, reach = self._feasible.project(self.step + change)[0], np.abs(change)
        change = step - self.step
        slope = self._dot(change, self._gradient)
        for multiplier, row in zip(self.multipliers(), self._feasible.rows, strict=True):
            # Near the minimum, the rounding error of a row that holds would outweigh the slope.
            drift = self._dot(row.normal, change)
            slope += multiplier * drift * (abs(drift) <= 1e-12 * self._dot(abs(row.normal), reach))
        if not slope < 0:
            return None if count(self._comm, change) else 0.0
        if self._dot(step, self._norm * step) > (1.01 * self._radius) ** 2:
            return None
        image = self._hessian(change)
        gain = -slope - self._dot(change, image) / 2
        if not gain >= -_ARMIJO * slope:
            return None
        self.step, self._gradient = step, self._gradient + image
        return gain

    def _is_inside(self, step: Array) -> bool:
        feasible = self._feasible
        for row in feasible.rows:
            value, size = self._dot(row.normal, step), self._dot(abs(row.normal), abs(step))
            if max(row.lower - value, value - row.upper) > 1e-10 * size:
                return False
        return not count(self._comm, (step < feasible.lower) | (step > feasible.upper))

    def _dot(self, first: Array, second: Array) -> float:
        return total(self._comm, first @ second)
