"""First iterates."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.solver import LinearSolver
from pdeopt.solvers.constraint import Enforcement, Interval
from pdeopt.solvers.globalization import FullSteps
from pdeopt.solvers.model import Model
from pdeopt.solvers.newton import Newton
from pdeopt.solvers.system import System, Term


def boxes_of(model: Model) -> dict[str, Interval]:
    """The plain bounds on each block that has some."""
    return {
        block: constraint.admissible
        for constraint in model.constraints
        if constraint.enforcement is Enforcement.BOX and isinstance(constraint.admissible, Interval)
        for block in constraint.gradient
    }


def clipped(model: Model, x: BlockVector) -> BlockVector:
    """x within its boxes."""
    boxes = boxes_of(model).items()
    return x.replacing({name: np.clip(x[name], box.lower, box.upper) for name, box in boxes})


def at_bounds(model: Model, x: BlockVector) -> BlockVector:
    """x at its upper bounds, or else at its lower ones: (2.1) of Bergounioux, Ito and Kunisch."""
    for name, box in boxes_of(model).items():
        values = np.where(np.isfinite(box.lower), box.lower, x[name])
        x = x.replacing({name: np.where(np.isfinite(box.upper), box.upper, values)})
    return x


def solve_equations(
    model: Model,
    x: BlockVector,
    linear: LinearSolver,
    tolerance: float,
    *,
    frozen: Sequence[str],
    terms: Sequence[Term] = (),
) -> BlockVector:
    """Solve the model without constraints for all blocks but the `frozen` ones."""
    system = System(model, terms, frozen)
    moves = Newton(system, linear, tolerance).moves(system.at(x), FullSteps())
    for move in islice(moves, 3):
        x = move.target.x
    return x
