"""The semismooth Newton step, which fixes the active unknowns and solves for the inactive ones.

Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002), show that it is the step of the
primal-dual active set method.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pdeopt.convex.sets import ActiveSet
from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.parallel import totals
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.system.system import Evaluation, System

# Enough to predict the next active set, which is all that a step achieves while the set changes.
_FORCING_TERM = 1e-3


@dataclass(frozen=True)
class NewtonStep:
    """A step with these active sets, to `target`.

    Attributes:
        own_iterations: Krylov iterations that the linear solver does not know of.
    """

    active_sets: Mapping[str, ActiveSet]
    target: Evaluation
    length: float = 1.0
    own_iterations: int = 0


class Globalization:
    """Decides what becomes of Newton's step. This one takes it, as the papers' plain method does.

    Attributes:
        phase: The method's name in the history.
        needs_unique_multipliers: Whether bounds on the state have to be penalized for it.
    """

    phase, needs_unique_multipliers = "active-set", True

    def advance(self, newton: "Newton", point: Evaluation) -> NewtonStep:
        """Newton's step, halved until the residual is a number. Others may raise `Stalled`."""
        target, length = newton.step(point), 1.0
        if not np.isfinite(target.error):
            change = target.x - point.x
            while not np.isfinite(target.error) and length > 1e-12:
                length /= 2
                target = newton.system.at(point.x + length * change)
        return NewtonStep(point.active_sets, target, length)


@dataclass(frozen=True)
class Newton:
    """Newton's method on one system. All methods are collective.

    Attributes:
        tolerance: The error at which it ends.
    """

    system: System
    linear: Inverse
    tolerance: float

    def steps(self, point: Evaluation, globalization: Globalization) -> Iterator[NewtonStep]:
        """The main loop. It ends on the error: an unchanged active set is not enough."""
        while point.error > self.tolerance:
            step = globalization.advance(self, point)
            point = step.target
            if not np.isfinite(point.error):
                raise Stalled("the iterates overflowed")
            yield step

    def step(self, point: Evaluation) -> Evaluation:
        """Fix the unknowns that the point predicts to be active, and solve for the others."""
        system = self.system
        jacobian = system.jacobian(point.x)
        x, rhs = self.prepare(point, jacobian)
        reduction = max(_FORCING_TERM, self._reduction_to_finish(point))
        x += self.linear.solve(rhs, reduction)
        trial = system.at(x)

        # Krylov methods lower the squares of the residual. A slight reduction of those may leave
        # its sum as it is, if that lies in one row, such as that of a pinned dof.
        is_stuck = reduction > _FORCING_TERM and trial.error > max(point.error / 2, self.tolerance)
        if is_stuck and not self.linear.is_direct and not system.changes(point, trial):
            x, rhs = on_active_set(trial, jacobian)
            trial = system.at(x + self.linear.solve(rhs, _FORCING_TERM))

        # While the active set stays, so does the matrix, and the solve only needs finishing.
        error, before = np.inf, point.x
        while self.tolerance < trial.error < np.inf and system.is_affine_between(point, trial):
            if system.is_damped and system.relax(trial.x - before, jacobian):
                x, rhs = self.prepare(trial, jacobian := system.jacobian(trial.x))
            elif trial.error < error / 2:
                x, rhs = on_active_set(trial, jacobian)
            else:
                break
            error, reduction = trial.error, self._reduction_to_finish(trial)
            before = trial.x if system.is_damped else before
            del trial  # Its memory is needed.
            x += self.linear.solve(rhs, reduction)
            trial = system.at(x)
        return trial

    def decrement(self, point: Evaluation, gradient: BlockVector) -> float:
        """What a step on the point's active set gains from this gradient: ½ gᵀH⁻¹g.

        That has no bound if only the least damping holds the step back.
        """
        system, rhs = self.system, 0.0 * point.x + gradient
        while True:
            self.prepare(point, jacobian := system.jacobian(point.x))
            step = self.linear.solve(rhs, _FORCING_TERM)
            if not system.relax(step, jacobian):
                break
        if any(term.bears(step, jacobian) for term in system.terms):
            return np.inf
        return abs(step.dot(gradient, system.comm)) / 2

    def prepare(self, point: Evaluation, jacobian: BlockMatrix) -> tuple[BlockVector, BlockVector]:
        """Hand the matrix to the linear solver. Returns the step's origin and right-hand side."""
        comm = self.system.comm
        x, rhs = on_active_set(point, jacobian)
        free = {name: condition.free for name, condition in point.linearized.items()}
        sizes = totals(comm, *(np.abs(part).sum() for part in rhs.values()))
        scales = {n: point.norms[n].residual_scale + s for n, s in zip(rhs, sizes, strict=True)}
        self.linear.prepare(Submatrix(comm, jacobian, free, scales))
        return x, rhs

    def _reduction_to_finish(self, point: Evaluation) -> float:
        return float(np.clip(0.3 * self.tolerance / max(point.error, self.tolerance), 1e-10, 0.1))


def on_active_set(point: Evaluation, jacobian: BlockMatrix) -> tuple[BlockVector, BlockVector]:
    """x with the fixed unknowns at their values, and the right-hand side for the free ones."""
    conditions = point.linearized.items()
    x = BlockVector({name: condition.x for name, condition in conditions})
    jumps = {name: x[name] - old for name, old in point.x.items() if x[name] is not old}
    residual = jacobian @ jumps + {name: condition.equations for name, condition in conditions}
    return x, BlockVector({n: np.where(c.free, -residual[n], 0.0) for n, c in conditions})
