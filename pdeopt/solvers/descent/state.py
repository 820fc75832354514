"""The state and the adjoint that belong to given controls. All is collective.

Newton's method is damped by the natural monotonicity test of Deuflhard, Newton Methods for
Nonlinear Problems (2004), which no scaling of the equations affects.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pdeopt.linalg.blocks import BlockMatrix, BlockVector, Submatrix
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.linalg.inverses.inverse import Inverse
from pdeopt.linalg.sparse import Diagonal
from pdeopt.parallel import Array, count, largest, total
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.iterate import Iterate
from pdeopt.solvers.model import ControlModel, Equation, Model
from pdeopt.solvers.system.starts import clipped

# Relative corrections: one that ends the iteration, and one that may be a rounding error.
_NEGLIGIBLE, _NOISE = 1e-11, 1e-7
_REDUCTION, _ADJOINT_REDUCTION = 1e-3, 1e-10
# While the corrections shrink by this factor, the matrix is kept.
_CONTRACTION = 0.05
_TRIAL_STEPS, _START_STEPS, _TIME_STEPS = 12, 60, 200
_LENGTHS = 0.5 ** np.arange(12)


class StateNotFound(Stalled):
    """The state equation could not be solved."""

    def __init__(self) -> None:
        super().__init__("the state equation could not be solved")


def with_state(model: Equation, x: BlockVector) -> BlockVector:
    """x with the state equation solved for its controls, from however poor a guess."""
    for group in _groups(model):
        x = group.newton(x, _START_STEPS) or group.pseudo_transient(x)
    return x


def restored(model: Model, x: BlockVector, tolerance: float = 0.0) -> BlockVector | None:
    """x within its boxes and with its state, or None if that is not found in a few steps.

    What is off by no more than the relative tolerance stays as it is.
    """
    inside, comm = clipped(model.constraints, x), model.comm
    if any(
        largest(comm, inside[n] - x[n]) > 10 * tolerance * largest(comm, x[n])
        for n in model.controls
    ):
        x = inside
    for group in _groups(model) if isinstance(model, ControlModel) else ():
        if (solved := group.newton(x, _TRIAL_STEPS, tolerance)) is None:
            return None
        x = solved
    return x


def with_adjoint(model: Model, iterate: Iterate) -> BlockVector:
    """The iterate's unknowns, with the adjoint equation solved for its multipliers."""
    x = iterate.x
    if not isinstance(model, ControlModel):
        return x
    states, inverse = list(model.adjoints), model.equation_inverse
    free = {name: ~model.fixed[name] for name in states}
    inverse.prepare(Submatrix(model.comm, model.operator(x, states), free))
    residual = model.residual(x, states) + constraint_load(model, iterate)
    change = inverse.solve_transposed(residual, _ADJOINT_REDUCTION)
    return x - BlockVector({model.adjoints[name]: part for name, part in change.items()})


def has_changed_sign(model: Model, earlier: BlockMatrix, x: BlockVector) -> bool:
    """Whether a coefficient has passed zero since an earlier Jacobian, as a conductivity must not.

    The operator was singular in between, so a lower objective at x belongs to another branch.
    """
    if not (isinstance(model, ControlModel) and model.has_coefficient_control):
        return False
    operator, changes = model.operator(x, model.adjoints), 0
    for state, adjoint in model.adjoints.items():
        if (state, state) in operator:
            blocks = (earlier[adjoint, state], operator[state, state])
            # A pressure's or a convection's diagonal is small, and its sign means nothing.
            old, new = (b.diagonal * (np.abs(b.diagonal) > 0.1 * b.row_norms) for b in blocks)
            changes += count(model.comm, (old * new < 0) & ~model.fixed[state])
    return changes > 0


def constraint_load(model: Model, iterate: Iterate) -> BlockVector:
    """Gᵀλ of the constraints that are no boxes."""
    general = (c.linearized(iterate.x) for c in model.constraints if not c.is_box)
    return sum((c.transposed_times(iterate.multiplier(c)) for c in general), BlockVector())


def _groups(model: Equation) -> "list[_Group]":
    return [_Group(model, *own) for own in model.equation_inverse.groups.items()]


class _Group:
    """The equations of the states that are solved for together."""

    def __init__(self, model: Equation, states: Sequence[str], inverse: Inverse) -> None:
        self._model, self._states, self._inverse = model, states, inverse
        self._failure: LinearSolveError | None = None
        self._free = {name: ~model.fixed[name] for name in self._states}

    def newton(self, x: BlockVector, steps: int, tolerance: float = 0.0) -> BlockVector | None:
        """Damped Newton steps, and chord steps while these converge fast. None if they fail."""
        step = None
        for _ in range(steps):
            if step is None:
                step = self._correction(x, operator=self._model.operator(x, self._states))
            if step is None:
                break
            norm = self._norm(x, step)
            if (size := norm(step)) <= max(tolerance, _NEGLIGIBLE):
                return x if tolerance else x + step
            tolerance = 0.0
            for length in _LENGTHS[: 1 if size <= _NOISE else None]:
                trial = x + length * step
                following = self._correction(trial)
                if norm(following) <= (1 - length / 4) * size:
                    break
            else:
                if size <= _NOISE:
                    return x
                break
            x, step = trial, following if norm(following) <= _CONTRACTION * size else None
        return None

    def pseudo_transient(self, x: BlockVector) -> BlockVector:
        """Linearly implicit Euler steps towards a steady state, as long as the nonlinearity allows.

        Unlike Newton's method it passes singular matrices: Kelley and Keyes, SIAM J. Numer. Anal.
        35 (1998). The operator's diagonal stands in for the mass matrix.
        """
        comm, shift = (
            self._model.comm,
            1.0 / sum(count(self._model.comm, f) for f in self._free.values()),
        )
        for _ in range(_TIME_STEPS):
            operator = self._model.operator(x, self._states)
            masses = {name: shift * mass for name, mass in self._masses(operator).items()}
            operator += {(name, name): Diagonal(comm, mass) for name, mass in masses.items()}
            if (step := self._correction(x, operator=operator)) is None:
                break
            norm = self._norm(x, step)
            defect = norm(self._correction(x + step, step.times(masses))) / (norm(step) or 1.0)
            if defect <= 0.5:
                x = x + step
                if norm(step) < 1e-3 and defect < 0.1 and shift < 1e-8:
                    if solved := self.newton(x, _START_STEPS):
                        return solved
                    break
            shift *= 4 if defect > 0.5 else 0.7 if defect > 0.1 else 0.1
        raise StateNotFound().after(self._failure)

    def _masses(self, operator: BlockMatrix) -> dict[str, Array]:
        comm = self._model.comm
        diagonals = {row: b.diagonal for (row, column), b in operator.items() if row == column}
        # An operator that vanishes at the start, as the p-Laplacian does, gives no scale.
        return {
            name: np.abs(d) * np.sign(total(comm, d)) if count(comm, d) else np.ones(len(d))
            for name, d in diagonals.items()
        }

    def _correction(
        self, x: BlockVector, load: BlockVector | None = None, operator: BlockMatrix | None = None
    ) -> BlockVector | None:
        """Newton's correction with this operator, or with the last one."""
        residual = self._model.equations(x, self._states) + (load or {})
        try:
            if operator is not None:
                self._inverse.prepare(Submatrix(self._model.comm, operator, self._free))
            return self._inverse.solve(-1.0 * residual, _REDUCTION)
        except LinearSolveError as error:
            self._failure = error.with_traceback(None)
            return None

    def _norm(self, x: BlockVector, step: BlockVector) -> Callable[[BlockVector | None], float]:
        """The root mean square, with each block relative to its size before and after the step."""
        comm = self._model.comm
        sizes = {n: max(largest(comm, x[n]), largest(comm, step[n])) for n in self._states}
        least = 1e-6 * max(sizes.values()) or 1.0
        scales = {name: 1 / max(size, least) for name, size in sizes.items()}
        unknowns = total(comm, [len(free) for free in self._free.values()])

        def norm(change: BlockVector | None) -> float:
            if change is None:
                return np.inf
            scaled = change.times(scales)
            return float(
                np.nan_to_num(
                    np.sqrt(scaled.dot(scaled, comm) / unknowns), nan=np.inf, posinf=np.inf
                )
            )

        return norm
