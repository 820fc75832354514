"""Algorithm UGS in section 5.1 of Bergounioux, Ito and Kunisch, SIAM J. Control Optim. 37 (1999).

With A the five-point Laplacian, it minimizes the augmented Lagrangian

    J(y, u) + (q, Ay - u) + (γ/2)‖Ay - u‖²

in y and in u ≤ b by turns, and then moves q by ρ times the mean of Ay - u over those sweeps.
The paper leaves γ, ρ, the number of sweeps and the stopping test open. The choices are ours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.baselines.program import assemble

# ‖A⁻¹‖² on the unit square: the tracking term's largest curvature with respect to u.
TRACKING_CURVATURE = 1 / (2 * np.pi**2) ** 2


def solve(problem, sweeps=1, tolerance=1e-5, max_iterations=100_000):
    """The objective and the iterations, for a problem of `problems.control_constraints`."""
    program = assemble(problem, problem.domain.lumped_dx)
    inner = program.interior
    volumes, cost, pull, upper = (
        values[inner] for values in (program.volumes, program.cost, program.pull, program.upper)
    )
    # Splitting methods do best with the geometric mean of the extreme curvatures. ρ is γ.
    penalty = np.sqrt(cost[0] * (cost[0] + TRACKING_CURVATURE))
    stiffness = program.stiffness
    laplacian = sparse.diags(1 / volumes) @ stiffness
    state_step = splu((program.mass + penalty * stiffness @ laplacian).tocsc())

    u, multiplier = upper, np.zeros_like(upper)
    for iteration in range(1, max_iterations + 1):
        previous, defects = u, []
        for _ in range(sweeps):
            y = state_step.solve(program.load + stiffness @ (penalty * u - multiplier))
            forcing = laplacian @ y
            u = np.minimum(upper, (pull + multiplier + penalty * forcing) / (cost + penalty))
            defects.append(forcing - u)
        multiplier += penalty * np.mean(defects, axis=0)
        change = max(np.abs(defects[-1]).max(), np.abs(u - previous).max())
        if change <= tolerance * max(1.0, np.abs(u).max()):
            # Controls on the boundary act on nothing, so their cost alone decides them.
            control = np.minimum(program.upper, program.pull / program.cost)
            control[inner] = u
            state = splu(stiffness.tocsc()).solve(program.coupling @ control)
            return program.objective(state, control), iteration
    raise RuntimeError(f"The Uzawa method did not converge in {max_iterations} iterations.")
