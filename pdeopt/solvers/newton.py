"""The primal-dual active set method, which is Newton's method for a complementarity system.

Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002), show that the two are the same.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector
from pdeopt.linalg.solver import LinearSolver, ReducedMatrix
from pdeopt.parallel import total
from pdeopt.solvers.conditions import Sides
from pdeopt.solvers.system import Point, System

# Enough to predict the next active set, which is all that a step achieves while the set changes.
_FORCING = 1e-3


class Stalled(Exception):  # noqa: N818
    """The steps make no progress. Raised on every rank."""


@dataclass(frozen=True)
class Move:
    """A step with these active sets, to `target`.

    Attributes:
        own_iterations: Krylov iterations that the linear solver does not know of.
    """

    sides: Mapping[str, Sides]
    target: Point
    length: float = 1.0
    own_iterations: int = 0


class Globalization(Protocol):
    """Decides what becomes of Newton's step."""

    def advance(self, newton: "Newton", point: Point) -> Move:
        """Move on from the point, or raise `Stalled`."""


@dataclass(frozen=True)
class Newton:
    """Newton's method on one system. All methods are collective.

    Attributes:
        tolerance: The error beyond which no linear system needs solving.
    """

    system: System
    linear: LinearSolver
    tolerance: float

    def moves(self, point: Point, globalization: Globalization) -> Iterator[Move]:
        """Step until the error, not just the active set, says that the system is solved."""
        while point.error > self.tolerance:
            move = globalization.advance(self, point)
            point = move.target
            if not np.isfinite(point.error):
                raise Stalled("the iterates overflowed")
            yield move

    def step(self, point: Point) -> Point:
        """Fix the unknowns that the point predicts to be active, and solve for the others."""
        system = self.system
        jacobian = system.jacobian(point.x)
        x, rhs = self.prepare(point, jacobian)
        x += self.linear.solve(rhs, max(_FORCING, self._needed(point)))
        trial = system.at(x)

        # While the active set stays, so does the matrix, and the solve only needs finishing.
        error = np.inf
        while self.tolerance < trial.error < error / 2 and system.is_affine_between(point, trial):
            error = trial.error
            x, rhs = linearized(trial, jacobian)
            x += self.linear.solve(rhs, self._needed(trial))
            trial = system.at(x)
        return trial

    def prepare(self, point: Point, jacobian: BlockMatrix) -> tuple[BlockVector, BlockVector]:
        """Hand the matrix to the linear solver. Returns the step's origin and right-hand side."""
        comm = self.system.comm
        x, rhs = linearized(point, jacobian)
        free = {name: prediction.free for name, prediction in point.predictions.items()}
        scales = {
            name: point.gauges[name].equations + total(comm, np.abs(rhs[name])) for name in rhs
        }
        self.linear.prepare(ReducedMatrix(comm, jacobian, free, scales))
        return x, rhs

    def _needed(self, point: Point) -> float:
        return float(np.clip(0.3 * self.tolerance / max(point.error, self.tolerance), 1e-10, 0.1))


def linearized(point: Point, jacobian: BlockMatrix) -> tuple[BlockVector, BlockVector]:
    """x with the fixed unknowns at their values, and the right-hand side for the free ones."""
    predictions = point.predictions.items()
    x = BlockVector({name: prediction.x for name, prediction in predictions})
    jumps = {name: x[name] - old for name, old in point.x.items() if x[name] is not old}
    residual = jacobian @ jumps + {name: prediction.equations for name, prediction in predictions}
    return x, BlockVector({n: np.where(p.free, -residual[n], 0.0) for n, p in predictions})
