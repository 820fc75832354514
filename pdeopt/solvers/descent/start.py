"""A first iterate that solves the state equation. All is collective."""

from collections.abc import Sequence

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockVector, Masks
from pdeopt.linalg.failures import Failure
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import largest
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.descent.quadratic import Quadratic, exact_and_gauss_newton
from pdeopt.solvers.descent.state import StateNotFound, restored, with_state
from pdeopt.solvers.descent.subproblem import Subproblems
from pdeopt.solvers.descent.trust import Trust
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.solvers.system.starts import boxes_of, clipped, is_wild

_BALANCING_STEPS = 5
_LENGTHS = 10.0 ** np.arange(-15, 16)


def within_bounds(constraints: Sequence[Constraint], x: BlockVector, fixed: Masks) -> BlockVector:
    """x with its states inside the plain bounds on them.

    Zero often solves a nonlinear equation too, and the bounds tell which solution is meant.
    """
    for constraint in constraints:
        (name, block), *others = constraint.gradient.items()
        bounds = constraint.admissible
        if others or constraint.nonlinear or not isinstance(bounds, Interval):
            continue
        if constraint.is_penalized and isinstance(block, Diagonal):
            values, middle = constraint.value(x), (bounds.lower + bounds.upper) / 2
            goal = np.where(np.abs(middle) < 1e15, middle, bounds.project(values))
            is_moved = (constraint.excess(values) != 0) & ~fixed[name] & (block.diagonal != 0)
            x = x + {name: np.where(is_moved, (goal - values) / block.diagonal, 0.0)}
    return x


def feasible_start(model: Model, x: BlockVector) -> BlockVector:
    """x with its state, or if there is none, with other controls that have one."""
    x = clipped(model.constraints, x)
    if not isinstance(model, ControlModel):
        return x
    boxes, failure = boxes_of(model.constraints), None
    for shift in (0.0, 1.0, -1.0):
        controls = {
            name: np.where(model.fixed[name], x[name], _moved(x[name], boxes.get(name), shift))
            for name in model.controls
            if shift
        }
        try:
            return with_state(model, x.replacing(controls))
        except StateNotFound as error:
            failure = failure or error.with_traceback(None)
    raise Stalled(
        "the state equation could not be solved for the start. Put values into the controls for "
        "which it has a solution, and a guess of that into the state"
    ).after(failure)


def first_point(model: Model, guess: BlockVector, subproblems: Subproblems) -> BlockVector:
    """Controls and their state: the given controls, unless they leave the loads unbalanced."""
    is_floating = isinstance(model, ControlModel) and model.needs_balance
    if is_floating:
        return (
            restored(model, guess)
            or _balanced(model, guess, subproblems)
            or feasible_start(model, guess)
        )
    try:
        x = feasible_start(model, guess)
    except Stalled:
        if other := _balanced(model, guess, subproblems):
            return other
        raise
    if is_wild(model, x, guess) and (other := _balanced(model, guess, subproblems)):
        return min(x, other, key=model.objective)
    return x


def _balanced(model: Model, x: BlockVector, subproblems: Subproblems) -> BlockVector | None:
    """Quadratic problems move state and controls together, until the state is within reach."""
    for _ in range(_BALANCING_STEPS):
        _, quadratic = exact_and_gauss_newton(model, Quadratic(model, Iterate(x)))
        proposal = subproblems.propose(quadratic, Iterate(x), Trust(1.0), 0.0)
        if isinstance(proposal, Failure):
            break
        if found := restored(model, x := proposal.x):
            return found
    return None


def off_flat_violations(model: Model, x: BlockVector) -> BlockVector:
    """x, or a point with less violation if a violated constraint has no gradient, as u² at zero.

    Nothing tells how far that is, so the controls move by one power of ten after the other.
    """
    for constraint in (c for c in model.constraints if c.nonlinear):
        rows = sum(block.row_norms for block in constraint.linearized(x).gradient.values())
        is_flat = constraint.magnitudes(np.asarray(rows)) == 0
        if not (worst := largest(model.comm, constraint.violation(x) * is_flat)):
            continue
        ones = BlockVector({name: 1.0 * ~model.fixed[name] for name in model.controls})
        for length in np.outer(_LENGTHS, (1, -1)).ravel():
            trial = restored(model, x + length * ones)
            if trial and largest(model.comm, constraint.violation(trial)) < 0.999 * worst:
                x = trial
                break
    return x


def _moved(values: np.ndarray, box: Interval | None, direction: float) -> np.ndarray:
    """Most of the way to the bound on that side, or else by the values' size, or by one."""
    far = values + direction * np.maximum(np.abs(values), 1.0)
    if box is None:
        return far
    bound = box.upper if direction > 0 else box.lower
    return np.where(np.abs(bound) < 1e15, values + 0.75 * (bound - values), far)
