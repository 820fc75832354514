"""What CasADi, SciPy and Ipopt say of a statement."""

import time

import casadi
import numpy as np
import scipy.sparse.linalg


def ipopt(statement, grid, tolerance=1e-11, start=None):
    """The objective that Ipopt reaches, and its seconds after CasADi's set-up."""
    y, u, objective, residual, budget = statement.program(grid)
    size = len(grid.points)
    lower, upper = (
        np.repeat(
            [
                none if b[side] is None else b[side]
                for b in (statement.state_bounds, statement.control_bounds)
            ],
            size,
        )
        for side, none in enumerate((-np.inf, np.inf))
    )
    first = np.repeat([0.0, statement.start], size) if start is None else np.concatenate(start)
    # Ipopt's tolerances are absolute, so the objective is scaled to gradients of order one.
    program = {
        "x": casadi.vertcat(y, u),
        "f": size * objective,
        "g": casadi.vertcat(residual, budget),
    }
    used = np.zeros(2 * size, bool)
    used[casadi.jacobian_sparsity(program["g"], program["x"]).get_col()] = True
    used[size:] &= statement.boundary_cost is None or grid.boundary_mass(statement.sides) > 0
    lower[~used] = upper[~used] = np.clip(first, lower, upper)[~used]
    settings = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0.0}
    settings |= {"mu_strategy": "adaptive", "acceptable_iter": 0}
    solver = casadi.nlpsol("solver", "ipopt", program, {"print_time": False, "ipopt": settings})
    limit, began = statement.budget[1] if statement.budget else np.inf, time.perf_counter()
    found = solver(
        x0=first,
        lbx=lower,
        ubx=upper,
        lbg=np.append(np.zeros(size), -np.inf),
        ubg=np.append(np.zeros(size), limit),
    )
    assert solver.stats()["success"], solver.stats()["return_status"]
    return float(found["f"]) / size, time.perf_counter() - began


class Reduced:
    """The state and the gradient as functions of the control."""

    def __init__(self, statement, grid):
        y, u, objective, residual, budget = statement.program(grid)
        self._equation = casadi.Function("e", [y, u], [residual, casadi.jacobian(residual, y)])
        price = casadi.MX.sym("price")
        lagrangian = objective + price * budget
        parts = [casadi.gradient(lagrangian, y), casadi.gradient(lagrangian, u)]
        outputs = [casadi.jacobian(residual, u), *parts, objective, casadi.MX(budget)]
        self._rest = casadi.Function("g", [y, u, price], outputs)

    def state(self, u, y):
        """By Newton's method from y."""
        for _ in range(100):
            residual, operator = self._equation(y, u)
            step = scipy.sparse.linalg.spsolve(operator.sparse(), residual.full().ravel())
            y = y - step * min(1.0, max(1.0, np.abs(y).max()) / (np.abs(step).max() or 1.0))
            if np.abs(step).max() <= 1e-12 * np.abs(y).max():
                return y
        raise ArithmeticError("The state was not found.")

    def evaluate(self, u, y, state_load=0.0, price=0.0):
        """The objective, the budget's value, and the Lagrangian's gradient."""
        y = self.state(u, y)
        actuation, by_state, by_control, objective, budget = self._rest(y, u, price)
        transposed = self._equation(y, u)[1].sparse().T.tocsc()
        adjoint = scipy.sparse.linalg.spsolve(transposed, by_state.full().ravel() + state_load)
        gradient = by_control.full().ravel() - actuation.sparse().T @ adjoint
        return float(objective), float(budget), gradient


def stationarity(statement, grid, result):
    """The largest relative error of a result in the first-order conditions, or in its objective.

    The gradient is measured against its change when the control changes by a tenth.
    """
    reduced = Reduced(statement, grid)
    y, u = grid.gathered(result.state), grid.gathered(result.control)
    position, load, price, errors = int(statement.control_bounds != (None, None)), 0.0, 0.0, []
    if statement.state_bounds != (None, None):
        load, ceiling = (
            grid.mass * grid.gathered(result.multiplier(position)),
            statement.state_bounds[1],
        )
        slack = ceiling - reduced.state(u, y)
        errors += [-slack.min() / ceiling, np.abs(load * slack).sum() / result.objective]
        errors.append(-load.min() / (np.abs(load).sum() or 1.0))
    if statement.budget:
        price = result.multiplier(len(result.problem.constraints) - 1)
    objective, spent, gradient = reduced.evaluate(u, y, load, price)
    if statement.budget:
        slack = statement.budget[1] - spent
        errors += [-slack / statement.budget[1], abs(price * slack) / objective, float(price < 0)]
    lower, upper = statement.control_bounds
    is_held = np.zeros(len(u), bool)
    if upper is not None:
        is_held = np.abs(u - np.where(gradient > 0, lower, upper)) <= 1e-9 * (upper - lower)
    moved, _, other = reduced.evaluate(u * 1.1 if u.any() else u + 0.1, y, load, price)
    errors.append(np.abs(gradient[~is_held]).sum() / np.abs(other - gradient).sum())
    errors.append(abs(objective - result.objective) / (abs(objective) + 1e-6 * abs(moved)))
    errors.append(float(np.any(u != np.clip(u, lower or -np.inf, upper or np.inf))))
    return max(errors)
