"""The derivative of a solution by a parameter: a Newton system on the solution's active set.

The parameter enters through the model at two nearby values. Their residuals at the same iterate
give the right-hand side, so any datum of any constraint can be the parameter.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pdeopt.convex.sets import Ball
from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.parallel import Array, count, largest
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import Model
from pdeopt.solvers.norm import ratio
from pdeopt.solvers.system.newton import Newton, on_active_set
from pdeopt.solvers.system.system import Evaluation, System, Term
from pdeopt.solvers.system.terms import (
    BorderTerm,
    BoxTerm,
    ConstraintTerm,
    damping,
    exact_term,
)

_ACCURACY, _HELD, _MAX_PASSES = 1e-8, 1e-5, 30
# As a multiple of the stiffness of the roughest mode.
_STIFFNESS = 1e5
# Slack and multiplier count as zero below this fraction of the constraint's values.
_WEAK = 1e-7


@dataclass(frozen=True)
class SolutionChange:
    """The change of the unknowns between the two values of the parameter.

    Attributes:
        degenerate: The number of points that it moves, and where strict complementarity fails.
        is_solved: Whether the linear system, which may then be singular, has been solved.
    """

    change: BlockVector
    degenerate: int
    is_solved: bool


class _ActivePenalty(ConstraintTerm):
    """A stiff penalty that keeps the active values on the boundary of their set."""

    def __init__(
        self, constraint: Constraint, stiffness: Array, multiplier: Array, base: Array
    ) -> None:
        super().__init__(constraint, stiffness)
        width, sizes = constraint.admissible.width, constraint.magnitudes(multiplier)
        if width > 1 and not isinstance(constraint.admissible, Ball):
            # The curvature below is that of a sphere.
            raise ProblemError(f"sensitivity does not treat {constraint.name}.")
        self.shift, self._base = multiplier, base
        normals = multiplier.reshape(-1, width) / np.where(sizes > 0, sizes, 1.0)[:, None]
        self._boundary_point = constraint.admissible.project(base + 1e100 * normals.ravel())
        along = normals[:, :, None] * normals[:, None, :]
        radii = constraint.magnitudes(self._boundary_point)
        curvature = np.divide(sizes, radii, out=np.zeros_like(sizes), where=radii > 0)
        self._normal = _block_diagonal(stiffness[::width, None, None] * along)
        self._curvature = _block_diagonal(curvature[:, None, None] * (np.eye(width) - along))

    def residual(self, x: BlockVector) -> BlockVector:
        return self.constraint.transposed_times(self._multiplier(x))

    def jacobian(self, x: BlockVector) -> BlockMatrix:
        return self.constraint.hessian(self._normal + self._curvature)

    def multiplier(self, point: Evaluation) -> Array:
        return self._multiplier(point.x)

    def increment(self, x: BlockVector) -> Array:
        """The penalty's share of the multiplier, which tends to zero as the shift is updated."""
        return np.asarray(self._normal @ (self.constraint.value(x) - self._boundary_point))

    def _multiplier(self, x: BlockVector) -> Array:
        turning = self._curvature @ (self.constraint.value(x) - self._base)
        return np.asarray(self.shift + self.increment(x) + turning)


def solution_change(
    model: Model,
    solution: Iterate,
    ends: Sequence[tuple[Model, BlockVector]],
    linear: Inverse,
) -> SolutionChange:
    """Differentiate a solution. Collective.

    Args:
        solution: With multipliers that are zero where a constraint is not active.
        ends: The model at the lower and at the upper value of the parameter, each with the
            solution's unknowns and its own Dirichlet values.
    """
    system = _system(model, model, solution)
    point = _on_own_bounds(system, system.at_start(solution.x))
    Newton(system, linear, _ACCURACY).prepare(point, damped := system.jacobian(point.x))
    active = point.block_active_sets
    systems = [_system(end, model, solution) for end, _ in ends]
    (low, low_rhs), (high, high_rhs) = (
        on_active_set(s.with_active_sets(s.at_start(x), active), damped)
        for s, (_, x) in zip(systems, ends, strict=True)
    )
    free = {name: condition.free for name, condition in point.linearized.items()}
    penalties = [
        (a, b)
        for a, b in _pairs(systems)
        if isinstance(a, _ActivePenalty) and isinstance(b, _ActivePenalty)
    ]
    borders = [term for term in system.terms if isinstance(term, BorderTerm)]
    exact = System(model, [t for t in system.terms if not t.is_damping]).jacobian(point.x)
    exact = BlockMatrix(
        {k: b for k, b in exact.items() if all(k != 2 * (t.name,) for t in borders)}
    )
    is_exact = not (penalties or borders or system.is_damped)

    # Further passes remove what the regularizations leave, and update the penalties' shifts.
    rhs, step, is_solved, before = high_rhs - low_rhs, 0.0 * point.x, False, np.inf
    sizes = step
    for _ in range(_MAX_PASSES):
        further = linear.solve((rhs - exact @ step).times(free), _ACCURACY / 10)
        step += further
        change = high - low + step
        # A change that vanishes is measured against what the earlier passes made of it.
        sizes = BlockVector({n: np.maximum(np.abs(change[n]), sizes[n]) for n in change})
        misses = [_backward_error(model, sizes, (rhs - exact @ step).times(free), rhs)]
        for lower, upper in penalties:
            increment = upper.increment(high + step) - lower.increment(low)
            upper.shift = upper.shift + increment
            rhs -= upper.constraint.transposed_times(increment)
            # Bounds that coincide, and then part, pull against each other for ever.
            if motion := largest(model.comm, upper.constraint.term_sizes(sizes)):
                misses.append(largest(model.comm, increment / upper.stiffness) / motion)
        is_settled = is_exact or all(
            largest(model.comm, further[name]) <= 10 * _ACCURACY * largest(model.comm, sizes[name])
            for name in model.controls
        )
        if is_solved := is_settled and max(misses) <= _HELD:
            break
        is_slow, before = bool(borders) and misses[0] > max(before / 10, _ACCURACY), misses[0]
        for term in borders if is_slow else ():
            term.stiffen()
        if system.relax(further, damped) or is_slow:
            Newton(system, linear, _ACCURACY).prepare(point, damped := system.jacobian(point.x))

    points = [s.at(x) for s, x in zip(systems, (low, high + step), strict=True)]
    degenerate = sum(
        _moving_weak_points(model, term, point, pair, points)
        for term, pair in zip(system.terms, _pairs(systems), strict=False)
        if isinstance(term, ConstraintTerm)
    )
    return SolutionChange(change.only(model.fixed), degenerate, is_solved)


def _backward_error(
    model: Model, step: BlockVector, residual: BlockVector, rhs: BlockVector
) -> float:
    """The residual of the constraints' rows, where a regularization leaves its error."""
    errors = [0.0]
    for constraint in (c for c in model.constraints if c.name in residual):
        terms = constraint.term_sizes(step) + np.abs(rhs[constraint.name])
        errors.append(ratio(*(largest(model.comm, v) for v in (residual[constraint.name], terms))))
    return max(errors)


def _on_own_bounds(system: System, point: Evaluation) -> Evaluation:
    """The point with the bounds that it lies on as the active ones.

    Where a control has no cost, a prediction would turn rounding errors into active bounds.
    """
    chosen = point.block_active_sets
    for term in system.terms:
        if isinstance(term, BoxTerm):
            chosen[term.block] = term.active_set_at(point)
    return system.with_active_sets(point, chosen)


def _system(model: Model, base: Model, solution: Iterate) -> System:
    terms: list[Term] = []
    for constraint, original in zip(model.constraints, base.constraints, strict=True):
        multiplier = solution.multiplier(constraint)
        if constraint.is_penalized:
            stiffness = _STIFFNESS * max(base.scales.penalty_range(original)) * constraint.weights
            terms.append(
                _ActivePenalty(constraint, stiffness, multiplier, original.value(solution.x))
            )
        else:
            terms.append(exact_term(model, constraint, multiplier))
    return System(model, [*terms, *damping(base)])


def _pairs(systems: Sequence[System]) -> list[tuple[ConstraintTerm, ...]]:
    terms = ([t for t in system.terms if isinstance(t, ConstraintTerm)] for system in systems)
    return list(zip(*terms, strict=True))


def _moving_weak_points(
    model: Model,
    term: ConstraintTerm,
    point: Evaluation,
    pair: Sequence[ConstraintTerm],
    points: Sequence[Evaluation],
) -> int:
    """The points where slack and multiplier both vanish, and do not stay so.

    Those that stay, like a control's dofs on a Dirichlet boundary, do no harm.
    """
    constraint, comm = term.constraint, model.comm
    stiffness = min(model.scales.penalty_range(constraint)) * constraint.weights
    size = largest(comm, constraint.value(point.x))
    if isinstance(term, BoxTerm):
        size = point.norms[term.block].unknown_scale
    here, low, high = (
        np.concatenate(list(_switches(t, at, stiffness, model.fixed)))
        for t, at in zip((term, *pair), (point, *points), strict=True)
    )
    motion = np.abs(high - low)
    moves = motion > max(1e-4 * largest(comm, motion), 1e-10 * size)
    return count(comm, moves & (np.abs(here) <= _WEAK * size))


def _switches(
    term: ConstraintTerm, point: Evaluation, stiffness: Array, fixed: Mapping[str, np.ndarray]
) -> Iterator[Array]:
    """Slack less multiplier, which changes its sign where a point enters the active set."""
    constraint = term.constraint
    if isinstance(term, BoxTerm):
        trial = point.x[term.block] - point.residual[term.block] * ~fixed[term.block] / stiffness
        if constraint.l1_weights is not None:
            yield np.abs(trial) - constraint.l1_weights / stiffness
            # Shrunk, but kept off a bound at zero, which the sign has already decided on.
            trial = trial - np.sign(point.x[term.block]) * constraint.l1_weights / stiffness
            trial = np.where(point.x[term.block] == 0, 0.0, trial)
    else:
        multiplier = term.shift if isinstance(term, _ActivePenalty) else term.multiplier(point)
        trial = constraint.value(point.x) + multiplier / stiffness
    cones = constraint.admissible.cones()
    if cones is None:
        raise ProblemError(f"sensitivity does not treat {constraint.name}.")
    yield cones.min_eigenvalue(cones.slack(trial))


def _block_diagonal(blocks: Array) -> scipy.sparse.bsr_array:
    points, width, _ = blocks.shape
    entries = (blocks, np.arange(points), np.arange(points + 1))
    return scipy.sparse.bsr_array(entries, shape=2 * (points * width,), blocksize=(width, width))
