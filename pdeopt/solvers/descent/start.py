"""A first iterate that solves the state equation. All is collective."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pdeopt.convex.sets import Interval
from pdeopt.linalg.blocks import BlockVector, Masks
from pdeopt.linalg.sparse import Diagonal
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.descent.state import StateNotFound, with_state
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.model import ControlModel, Model
from pdeopt.solvers.system.starts import boxes_of, clipped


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
    boxes = boxes_of(model.constraints)
    for shift in (0.0, 1.0, -1.0):
        controls = {
            name: np.where(model.fixed[name], x[name], _moved(x[name], boxes.get(name), shift))
            for name in model.controls
            if shift
        }
        with suppress(StateNotFound):
            return with_state(model, x.replacing(controls))
    raise Stalled(
        "the state equation could not be solved for the start. Put values into the controls for "
        "which it has a solution, and a guess of that into the state"
    )


def _moved(values: np.ndarray, box: Interval | None, direction: float) -> np.ndarray:
    """Most of the way to the bound on that side, or else by the values' size, or by one."""
    far = values + direction * np.maximum(np.abs(values), 1.0)
    if box is None:
        return far
    bound = box.upper if direction > 0 else box.lower
    return np.where(np.abs(bound) < 1e15, values + 0.75 * (bound - values), far)
