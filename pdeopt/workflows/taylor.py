"""Taylor tests of the derivatives that pdeopt derives."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.spaces.transfer import Transfers
from pdeopt.discretization.systems.control import ControlSystem
from pdeopt.errors import ConvergenceError, ProblemError
from pdeopt.linalg.blocks import BlockVector
from pdeopt.linalg.failures import LinearSolveError
from pdeopt.model.problem import Problem
from pdeopt.parallel import largest, total
from pdeopt.solvers.constraint import l1_cost
from pdeopt.solvers.descent.start import feasible_start
from pdeopt.solvers.failures import Stalled
from pdeopt.solvers.model import Model
from pdeopt.solvers.system.newton import Newton
from pdeopt.solvers.system.starts import clipped, with_state_and_adjoint
from pdeopt.solvers.system.system import System
from pdeopt.workflows.context import communicator_of, solving
from pdeopt.workflows.keywords import DiscreteKeywords, documenting_options
from pdeopt.workflows.options import Options

_STEPS = 0.5 ** np.arange(3, 11)
_ACCURACY = 1e-13
_ROUNDING = 2e-12


@dataclass(frozen=True)
class DerivativeCheck:
    """The remainders of the Taylor series of j(u) = J(y(u), u) along one direction.

    Attributes:
        steps: The step lengths t.
        gradient_remainders: |j(u + t d) - j(u) - t j'd|.
        hessian_remainders: The same less t² j''(d, d)/2.
        gradient_rate: Their order in t, which should be 2.
        hessian_rate: Their order in t, which should be 3. A rate is infinite if its remainders are
            rounding errors, as these are for a linear-quadratic problem.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]
    gradient_rate: float
    hessian_rate: float

    @property
    def passed(self) -> bool:
        """Whether both rates are as they should be."""
        return self.gradient_rate > 1.8 and self.hessian_rate > 2.7

    def __str__(self) -> str:
        rows = zip(self.steps, self.gradient_remainders, self.hessian_remainders, strict=True)
        rates = [
            f"{rate:.2f}" if np.isfinite(rate) else "exact"
            for rate in (self.gradient_rate, self.hessian_rate)
        ]
        lines = [f"{'step':>10}{'gradient':>12}{'Hessian':>12}"]
        lines += [f"{step:10.2e}{first:12.2e}{second:12.2e}" for step, first, second in rows]
        lines += [f"{'rate':>10}{rates[0]:>12}{rates[1]:>12}", f"{'expected':>10}{2:12}{3:12}"]
        return "\n".join(lines)


@documenting_options
def check_derivatives(problem: Problem, **options: Unpack[DiscreteKeywords]) -> DerivativeCheck:
    """Test the gradient and the Hessian of the objective as a function of the control. Collective.

    The test is made near the values in the problem's Functions, which it leaves as they are. It
    fails where the forms are not twice differentiable.

    Args:
        problem: The problem. Its constraints only keep the control within its bounds.
    """
    settings = Options.agreed(communicator_of(problem), options)
    with solving(communicator_of(problem), settings):
        if problem.control is None:
            raise ProblemError("check_derivatives needs a problem with a control.")
        discrete = DiscreteProblem(problem, settings, Transfers())
        with discrete.unknowns.step.preserved():
            x = discrete.carry_over(discrete.unknowns.primal, {}).x
            x = clipped(discrete.constraints.enforced, x)
            model = discrete.model_at(x)
            assert isinstance(model, ControlSystem)
            if not model.has_unique_state:
                raise ProblemError(
                    "check_derivatives needs an equation that has one state for each control. This "
                    "one leaves a constant or a rigid motion free. Hold that by a Dirichlet "
                    "condition for the check."
                )
            newton = Newton(
                System(model, (), model.controls), discrete.newton_inverse(model), _ACCURACY
            )
            try:
                x = feasible_start(model, model.with_state_guessed(x))
                model.check_objective(x)
                return _taylor_test(model, x, newton)
            except (Stalled, LinearSolveError) as failure:
                raise ConvergenceError(
                    f"The derivatives could not be checked: {failure}."
                ) from None


def _taylor_test(model: Model, x: BlockVector, newton: Newton) -> DerivativeCheck:
    def solved(guess: BlockVector) -> BlockVector:
        return with_state_and_adjoint(model, guess, newton.linear, _ACCURACY)

    def smooth_objective(at: BlockVector) -> float:
        return model.objective(at) - l1_cost(model.constraints, at)

    x = solved(x)
    direction = _direction(model, x)
    # A start such as zero is often a point of symmetry, at which wrong derivatives would pass.
    x = solved(x + 0.25 * direction)
    objective, jacobian = smooth_objective(x), model.jacobian(x)
    slope = direction.dot(model.residual(x), model.comm)
    newton.prepare(newton.system.at(x), jacobian)
    tangent = direction + newton.linear.solve(0.0 * x - jacobian @ direction, 1e-11)
    curvature = direction.dot(jacobian @ tangent, model.comm)

    values = np.array([smooth_objective(solved(x + step * tangent)) for step in _STEPS])
    first = values - objective - _STEPS * slope
    second = first - _STEPS**2 * curvature / 2
    rounding = _ROUNDING * (
        abs(objective)
        + abs(slope)
        + abs(curvature)
        + abs(model.objective(0.0 * x)) * model.is_affine
    )
    steps, *remainders = (tuple(np.abs(column).tolist()) for column in (_STEPS, first, second))
    return DerivativeCheck(
        steps, remainders[0], remainders[1], _rate(first, rounding), _rate(second, rounding)
    )


def _direction(model: Model, x: BlockVector) -> BlockVector:
    """A random change of the controls, about as large as they are or as they will be."""
    random, gradient, direction = (
        np.random.default_rng(model.comm.rank),
        model.residual(x),
        BlockVector(),
    )
    for name in model.controls:
        free = ~model.fixed[name]
        stiffness = total(
            model.comm, model.scales.coupling(name) * model.scales.curvature(name) * free
        )
        size = (
            largest(model.comm, x[name])
            or total(model.comm, np.abs(gradient[name]) * free) / stiffness
        )
        direction[name] = (size or 1.0) * random.uniform(0.2, 1.0, len(free)) * free
    return direction


def _rate(remainders: np.ndarray, rounding: float) -> float:
    """The order between the two shortest steps whose remainders are well above the noise."""
    sizes = np.abs(remainders)
    clear = np.flatnonzero(sizes[1:] > rounding)
    return float(np.log2(sizes[clear[-1]] / sizes[clear[-1] + 1])) if len(clear) else np.inf
