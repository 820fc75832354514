"""The lifting step: Algorithm 2 of Hintermüller and Kunisch, SIAM J. Optim. 20 (2009)."""

from pdeopt.errors import ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.solvers.system.newton import Globalization, Newton, NewtonStep
from pdeopt.solvers.system.starts import clipped, with_state_and_adjoint
from pdeopt.solvers.system.system import Evaluation


class Lifting(Globalization):
    """Follows each step by u ← clip(p(u)/α), which gives the control the adjoint's regularity."""

    def __init__(self, inner: Globalization) -> None:
        self._inner = inner

    def advance(self, newton: Newton, point: Evaluation) -> NewtonStep:
        """Take the step and lift it, unless it has reached the solution."""
        step = self._inner.advance(newton, point)
        if step.target.error <= newton.tolerance:
            return step
        system, model = newton.system, newton.system.model
        if any(constraint.l1_weights is not None for constraint in model.constraints):
            raise ProblemError("lifting does not treat sparsity. Leave it out.")

        def consistent(x: BlockVector) -> BlockVector:
            return with_state_and_adjoint(model, x, newton.linear, newton.tolerance, system.terms)

        x = consistent(step.target.x)
        lengths = {n: ~model.fixed[n] / model.scales.curvature(n) for n in model.controls}
        x -= system.residual(x).times(lengths)
        return NewtonStep(step.active_sets, system.at(consistent(clipped(model.constraints, x))))
