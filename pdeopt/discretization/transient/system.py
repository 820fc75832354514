"""The first-order optimality system of a control problem in time."""

from collections.abc import Mapping, Sequence

import numpy as np

from pdeopt.discretization.forms.derivatives import Derivatives
from pdeopt.discretization.points.misfit import Misfit
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.discretization.systems.null_space import NullSpace
from pdeopt.discretization.transient.functionals import StepSum
from pdeopt.discretization.transient.linear_solvers import TransientSolvers
from pdeopt.discretization.transient.marching import marched
from pdeopt.discretization.transient.misfit import TimedMisfit
from pdeopt.discretization.transient.null_space import StepNullSpace
from pdeopt.discretization.transient.unknowns import TransientUnknowns
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.space_time.matrix import by_step
from pdeopt.linalg.sparse import Sparse
from pdeopt.model.measurements import Measurements
from pdeopt.parallel import total
from pdeopt.solvers.constraint import Constraint
from pdeopt.solvers.scales.control import Evolution


class TransientSystem(ControlSystem):
    """The Lagrangian is Δt Σ (objective + equation) + terminal cost. Everything is collective.

    With the factor Δt on the equation too, the adjoint tends to that of the continuous problem.
    """

    _unknowns: TransientUnknowns
    _equation: StepSum

    def __init__(
        self,
        unknowns: TransientUnknowns,
        constraints: Sequence[Constraint],
        x: BlockVector,
        solvers: TransientSolvers,
    ) -> None:
        self._solvers = solvers
        super().__init__(unknowns.problem, unknowns, constraints, x, solvers)

    def with_state_guessed(self, x: BlockVector) -> BlockVector:
        """x with the states that time stepping gives."""
        if self._equation.is_quadratic or self.null_space:
            return x
        solver = self._solvers.of_step.for_equation(is_reused=False)
        return marched(self._unknowns, self._equation, solver, x)

    def _objectives(self) -> list[Derivatives]:
        unknowns = self._unknowns
        terminal = unknowns.summed(unknowns.terminal, [unknowns.time.steps])
        return [*super()._objectives(), terminal]

    def _misfit(self, source: Measurements, name: str) -> Misfit:
        return TimedMisfit(source, name, self._unknowns)

    def _rigid_motions(self) -> NullSpace:
        return StepNullSpace(self._unknowns)

    def _evolution(self, operators: Mapping[str, Sparse]) -> Evolution:
        """On a constant, the first step's rows leave the mass, since diffusion cancels."""
        steps, mass, diagonal = self._unknowns.time.steps, 0.0, 0.0
        for operator in operators.values():
            image = operator @ np.ones(operator.local_shape[1])
            mass += total(self.comm, np.abs(by_step(image, steps)[0]))
            diagonal += total(self.comm, by_step(operator.row_norms, steps)[-1]) / 2
        return Evolution(steps, min(np.nan_to_num(mass / (diagonal or 1.0)), 1.0))
