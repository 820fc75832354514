"""Optima by Clarabel and Ipopt, each with an estimate of its own error."""

from typing import NamedTuple

import casadi
import clarabel
import numpy as np
import scipy.sparse as sparse

from tests.combinations.placement import NORMS, OracleError

# An optimum below this share of the feasible point's objective counts as zero. No solver can be
# asked for digits relative to that.
NEAR_ZERO = 1e-4
_VERDICTS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
_NEIGHBOURHOOD = 0.05


class Optimum(NamedTuple):
    """`kind` is "optimum", "infeasible" or "unbounded"."""

    kind: str
    objective: float = np.nan
    uncertainty: float = np.inf
    x: np.ndarray | None = None


def objective_scale(objective, data):
    """That to which errors in the objective are relative."""
    return max(abs(objective), NEAR_ZERO * data.objective)


def global_optimum(program, data, centre):
    """Of a convex problem, by Clarabel.

    Each attempt expands the problem around the best point so far. That keeps the objective's
    constant part from cancelling the digits of a small optimum.
    """
    c, x, n = data.numbers, program.x, program.x.numel()
    rows, cones = _conic_rows(program, data)
    hessian, gradient = casadi.hessian(program.smooth_objective(c), x)
    H, A = (
        m.sparse() for m in casadi.Function("f", [x], [hessian, casadi.jacobian(rows, x)])(centre)
    )
    evaluate = program.function(gradient, rows, program.objective(c))
    prices = program.prices(c) if c.beta else np.zeros(0)
    A = -A
    if c.beta:  # Further unknowns bound the magnitudes of the controls.
        controls = sparse.eye_array(len(prices), n, k=program.state_size)
        minus = -sparse.eye_array(len(prices))
        A = sparse.block_array([[A, None], [controls, minus], [-controls, minus]])
        H = sparse.block_diag([H, 0 * minus])
        cones.append(clarabel.NonnegativeConeT(2 * len(prices)))
    H, A = sparse.csc_matrix(H), sparse.csc_matrix(A)

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    best = Optimum("unknown")
    for settings.static_regularization_constant in (1e-10, 1e-12, 1e-8, 1e-11, 1e-13, 1e-9):
        q, b, value = (part.ravel() for part in evaluate(centre))
        u = centre[n - len(prices) :]
        q, b = np.append(q, prices), np.concatenate([b, -u, u])
        scale = objective_scale(value.item(), data) / 10
        P = sparse.csc_matrix(sparse.triu(H)) / scale
        solution = clarabel.DefaultSolver(P, q / scale, A, b, cones, settings).solve()
        if (status := str(solution.status)) in _VERDICTS:
            if best.x is None:
                return Optimum(_VERDICTS[status])
            continue
        step, slack, z = np.array(solution.x), np.array(solution.s), scale * np.array(solution.z)
        point = centre + step[:n]
        # These are the terms of the duality gap. The true optimum is at most about one away.
        distance = np.maximum(abs(step), 1e-2 if status == "Solved" else 1.0)
        uncertainty = (
            abs(slack @ z)
            + abs(z) @ abs(A @ step + slack - b)
            + abs(H @ step + q + A.T @ z) @ distance
        )
        if uncertainty < best.uncertainty:
            best, centre = Optimum("optimum", evaluate(point)[2].item(), uncertainty, point), point
        if best.uncertainty < 1e-2 * program.case.tolerance * objective_scale(best.objective, data):
            break
    if best.x is None:
        raise OracleError(f"Clarabel ended with {status}")
    return best


def _conic_rows(program, data):
    """Affine expressions, and the cones in which they must lie."""
    zero, positive, balls = [program.equations(data.numbers)], [], []
    values = program.constrained(data.numbers)
    intervals = [(program.x[program.state_size :], data.box)]
    if program.case.constraint in NORMS:
        radii = casadi.DM.ones(values.size1()) * data.limits[1]
        balls = [casadi.vec(casadi.horzcat(radii, values).T)]
    else:
        intervals.append((values, data.limits))
    for expression, (lower, upper) in intervals:
        if lower == upper:
            zero.append(expression - lower)
            continue
        positive += [expression - lower] if np.isfinite(lower) else []
        positive += [upper - expression] if np.isfinite(upper) else []
    cones = [clarabel.ZeroConeT(row.numel()) for row in zero]
    cones += [clarabel.NonnegativeConeT(row.numel()) for row in positive]
    cones += [clarabel.SecondOrderConeT(values.size2() + 1)] * (values.size1() if balls else 0)
    return casadi.vertcat(*zero, *positive, *balls), cones


def local_optimum(program, data, answer):
    """The best point near an answer, by Ipopt.

    The controls stay in a small box, so that a better minimum elsewhere does not count. The start
    is disturbed, because a saddle point would hold the iteration.
    """
    c, n, u = data.numbers, program.state_size, program.x[program.state_size :]
    evaluate = program.function(program.objective(c))
    scale = objective_scale(evaluate(answer)[0].item(), data) / 100
    unknowns, objective = program.x, program.smooth_objective(c)
    values, limits = program.constrained(c), data.limits
    if program.case.constraint in NORMS:
        values, limits = casadi.sum2(values**2), (-np.inf, limits[1] ** 2)
    rows = [(program.equations(c), (0.0, 0.0)), (values, limits)]
    control = np.clip(answer[n:], *data.box)
    lower = np.append(np.full(n, -np.inf), np.maximum(control - _NEIGHBOURHOOD, data.box[0]))
    upper = np.append(np.full(n, np.inf), np.minimum(control + _NEIGHBOURHOOD, data.box[1]))
    start = answer + 1e-4 * program.case.random("start").normal(size=len(answer))
    if c.beta:
        magnitudes = casadi.MX.sym("magnitudes", u.numel())
        unknowns = casadi.vertcat(unknowns, magnitudes)
        objective += casadi.dot(casadi.DM(program.prices(c)), magnitudes)
        rows.append((casadi.vertcat(magnitudes - u, magnitudes + u), (0.0, np.inf)))
        lower, upper = (
            np.append(lower, 0 * control - np.inf),
            np.append(upper, 0 * control + np.inf),
        )
        start = np.append(start, abs(control) + 1e-3)
    g = casadi.vertcat(*(row for row, _ in rows))
    low, high = np.repeat([ends for _, ends in rows], [row.numel() for row, _ in rows], axis=0).T
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-11,
        "acceptable_tol": 1e-8,
        "acceptable_iter": 5,
        "max_iter": 200,
        "mu_init": 1e-4,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
    }
    nlp = {"x": unknowns, "f": objective / scale, "g": g}
    solver = casadi.nlpsol("local", "ipopt", nlp, {"print_time": False, "ipopt": options})
    found = solver(x0=start, lbx=lower, ubx=upper, lbg=low, ubg=high)
    if not solver.stats()["success"]:
        raise OracleError(f"Ipopt ended with {solver.stats()['return_status']}")
    found = {name: np.array(value).ravel() for name, value in found.items()}
    gap = _gap(found["lam_x"], found["x"], lower, upper) + _gap(
        found["lam_g"], found["g"], low, high
    )
    point = found["x"][: len(answer)]
    return Optimum("optimum", evaluate(point)[0].item(), scale * gap, point)


def _gap(multipliers, values, lower, upper):
    distances = np.minimum(abs(values - lower), abs(values - upper))
    return abs(multipliers) @ np.where(np.isfinite(distances), distances, 0)
