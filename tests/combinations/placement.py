"""Targets and bounds around a feasible point, so that the problem has a solution.

The point is the state of a random control. The bounds leave it little room, and the target lies
elsewhere, so they tend to be active.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import casadi
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

NORMS = ("gradient", "norm")


class OracleError(Exception):
    """The test's own computation failed, which says nothing about pdeopt."""


@dataclass(frozen=True)
class Data:
    """All that depends on the feasible point, in plain units.

    Attributes:
        box, limits: The lower and upper bounds of the control and of the other constraint.
        size: Of the constrained values at the feasible point.
        measure: That by which an integral is greater than its mean.
        objective: At the feasible point.
    """

    numbers: SimpleNamespace
    box: tuple
    limits: tuple
    size: float
    measure: float
    objective: float


def place(program):
    """The data, and the feasible point."""
    case, s, rng = program.case, program.structure, program.case.random("placement")
    c = SimpleNamespace(**case.numbers, balance=0.0)
    control = _random_control(program)
    x = np.concatenate([np.zeros(program.state_size), control])
    volume = program.quadrature.weights["cells"].sum()
    if s.family == "floating" and s.is_steady and s.control != "coefficient":
        c.balance = program.function(program.equations(c))(x)[0].sum() / volume
    x = _forward_solution(program, c, x)

    first = program.observed.at("cells").value
    (dofs,) = program.function(program.observations())(x)
    spread = max(abs(part @ dofs.reshape(case.steps, -1).T).max() for part in first)
    c.target = spread * 10 ** rng.uniform(-0.2, 0.8)
    c.alpha = c.tracking * case.cost_weight * spread**2
    c.beta = (s.cost == "L1") * spread**2 * 10 ** rng.uniform(-2.5, -0.7)
    c.coupling = spread * 10 ** rng.uniform(-2.5, 0)

    values, objective = program.function(program.constrained(c), program.objective(c))(x)
    if case.constraint in NORMS:
        values = np.linalg.norm(values, axis=1)
    size = max(abs(values).max(initial=0), 0.1 * (1 if case.constraint == "budget" else spread))
    box = _around(control, case.box, 10 ** rng.uniform(-2, -0.5))
    limits = _around(values, _sides(case), size * 10 ** rng.uniform(-2, -0.7))
    if case.expectation == "infeasible":
        limits = (values.max() + 300 * size, np.inf)
    if case.constraint == "budget":
        volume = program.quadrature.weights[s.control_region].sum()
        volume *= program.step_length * case.steps
    return Data(c, box, limits, size, volume, abs(objective.item())), x


def _sides(case):
    if case.constraint == "none":
        return "none"
    return "upper" if case.constraint in NORMS else case.sides


def _around(values, sides, margin):
    if sides == "equal":
        return (values.item(), values.item())
    return (
        values.min() - margin if sides in ("lower", "both") else -np.inf,
        values.max() + margin if sides in ("upper", "both") else np.inf,
    )


def _random_control(program):
    case, basis = program.case, program.control
    nodes = np.zeros((1, 3)) if case.structure.control == "Constant" else basis.nodes()
    steps = [
        case.wave("control", nodes + 0.2 * k, basis.width).ravel()[program.live]
        for k in range(program.control_steps)
    ]
    # With the box's margin, a coefficient 1 + u then stays positive.
    return np.concatenate(steps) * (0.5 if case.structure.control == "coefficient" else 1.0)


def _forward_solution(program, c, x):
    """Newton's method, with steps of limited length if the equation is nonlinear."""
    n, equations = program.state_size, program.equations(c)
    evaluate = casadi.Function("f", [program.x], [equations, casadi.jacobian(equations, program.x)])
    # The shift picks one of the solutions where a constant is free.
    shift = 1e-11 * sparse.block_diag([program.masses] * program.case.steps)
    longest = np.inf if program.structure.equation == "linear" else 1.0
    for _ in range(100):
        residual, jacobian = evaluate(x)
        residual = np.array(residual).ravel()
        if abs(residual).max() < 1e-12 * max(1, abs(x).max()):
            return x
        step = spsolve((jacobian.sparse()[:, :n] + shift).tocsc(), -residual)
        x[:n] += step * min(1, longest * max(1, abs(x).max()) / abs(step).max())
    raise OracleError("no feasible point was found")
