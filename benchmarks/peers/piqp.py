"""PIQP's proximal interior-point method, on the sparse program in state and control."""

import numpy as np
import piqp

from benchmarks.peers import example

# The relative duality gap decides when to stop, as it bounds the objective's error.
SETTINGS = {"eps_abs": 1e-4, "eps_duality_gap_rel": 1e-7}


def solve(domain, alpha):
    hessian, gradient, equation = example.assemble(domain).quadratic_program(alpha)
    states, unknowns = equation.shape
    solver = piqp.SparseSolver()
    for name, value in SETTINGS.items():
        setattr(solver.settings, name, value)
    upper = np.where(np.arange(unknowns) < states, np.inf, 0.0)
    solver.setup(P=hessian, c=gradient, A=equation, b=np.zeros(states), x_u=upper)
    status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        raise RuntimeError(f"PIQP stopped with {status.name}")
    return solver.result.x[states:].copy(), solver.result.info.iter
