"""Ipopt with MUMPS, through CasADi, on the sparse program in state and control."""

import casadi
import numpy as np

from benchmarks.peers import example

OPTIONS = {
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "mehrotra_algorithm": "yes",
    # A well-scaled convex program needs no check of each solve. AMD is the quickest ordering.
    "fast_step_computation": "yes",
    "mumps_pivot_order": 0,
    "tol": 1e-7,  # With 1e-6 the objective is off by 1e-7.
    "print_level": 0,
    "sb": "yes",
}


def solve(domain, alpha):
    matrices = example.assemble(domain)
    hessian, gradient, equation = map(casadi.DM, matrices.quadratic_program(alpha))
    states, unknowns = equation.shape
    x, no_parameters = casadi.MX.sym("x", unknowns), casadi.MX.sym("p", 0)
    weight, multipliers = casadi.MX.sym("weight"), casadi.MX.sym("multipliers", states)
    objective, residual = casadi.dot(x, hessian @ x / 2 + gradient), equation @ x
    # Given the matrices, CasADi spends no time on sparsity detection and differentiation.
    derivatives = {
        "jac_g": casadi.Function("jac_g", [x, no_parameters], [residual, equation]),
        "hess_lag": casadi.Function(
            "hess_lag", [x, no_parameters, weight, multipliers], [weight * casadi.triu(hessian)]
        ),
    }
    solver = casadi.nlpsol(
        "ipopt",
        "ipopt",
        {"x": x, "f": objective, "g": residual},
        {"ipopt": OPTIONS, "print_time": False, **derivatives},
    )
    upper = np.where(np.arange(unknowns) < states, np.inf, 0.0)
    solution = solver(ubx=upper, lbg=0.0, ubg=0.0)
    report = solver.stats()
    if not report["success"]:
        raise RuntimeError(f"Ipopt stopped with {report['return_status']}")
    return solution["x"].full().ravel()[states:], report["iter_count"]
