"""The interior-point method SPF in Table 4 of Hintermüller (2006), for a ≤ c u + y ≤ b.

Each iteration takes one primal-dual Newton step towards the point of the central path where
slack × multiplier is a fixed share of its present mean. As in the paper, it stops when that mean
is below a tolerance. The paper gives neither the share nor the start, so these are ours, and so is
the damping that keeps slacks and multipliers positive from an infeasible start.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.baselines.program import assemble

CENTRING = 0.25
TO_BOUNDARY = 0.995


def solve(problem, tolerance=1e-9, max_iterations=500):
    """The objective and the iterations, for a problem of `problems.mixed_constraints`."""
    program = assemble(problem, problem.domain.dx(degree=1))
    # One row for each side, which reads sign × (bound - c u - y) = slack.
    sides = [(s, b) for s, b in ((-1.0, program.lower), (1.0, program.upper)) if b is not None]
    signs, bounds = (np.vstack(part) for part in zip(*sides, strict=True))
    slacks, multipliers = np.ones_like(bounds), np.ones_like(bounds)
    y, u = np.zeros_like(program.load), np.zeros_like(program.volumes)
    infeasibility = 1.0  # The share that is left of the start's linear residuals.

    for iteration in range(1, max_iterations + 1):
        aim, ratios = CENTRING * np.mean(slacks * multipliers), multipliers / slacks
        offsets = aim / slacks + multipliers
        new_y, new_u, mix = _newton_point(
            program, ratios.sum(axis=0), (signs * offsets - ratios * bounds).sum(axis=0)
        )
        new_slacks = signs * (bounds - mix)
        new_multipliers = offsets - ratios * new_slacks
        step = min(_longest_step(slacks, new_slacks), _longest_step(multipliers, new_multipliers))
        for old, new in (
            (y, new_y),
            (u, new_u),
            (slacks, new_slacks),
            (multipliers, new_multipliers),
        ):
            old += step * (new - old)
        infeasibility *= 1 - step
        if max(np.mean(slacks * multipliers), infeasibility) < tolerance:
            return program.objective(y, u), iteration
    raise RuntimeError(f"The path was not followed to its end in {max_iterations} iterations.")


def _newton_point(program, slope, offset):
    """y, u and c u + y that are stationary if the bounds' multiplier is slope (c u + y) + offset.

    The control is eliminated cell by cell, which leaves a system in state and adjoint.
    """
    K, B, c, cost, pull = (
        program.stiffness,
        program.coupling,
        program.c,
        program.cost,
        program.pull,
    )
    midpoints = sparse.diags(1 / program.volumes) @ B.T
    curvature = cost + c**2 * slope

    def weighted_mass(weights):
        return B @ sparse.diags(weights / curvature) @ midpoints

    operator = K + weighted_mass(c * slope)
    system = sparse.bmat(
        [[operator, -weighted_mass(1.0)], [program.mass + weighted_mass(cost * slope), operator]],
        "csc",
    )
    right = (
        program.source + B @ ((pull - c * offset) / curvature),
        program.load - B @ ((cost * offset + c * slope * pull) / curvature),
    )
    y, adjoint = np.split(splu(system).solve(np.concatenate(right)), 2)
    u = (pull + midpoints @ adjoint - c * (slope * (midpoints @ y) + offset)) / curvature
    return y, u, c * u + midpoints @ y


def _longest_step(old, new):
    """At most a full one, and short of where a positive value would reach zero."""
    return TO_BOUNDARY / max(TO_BOUNDARY, np.max(1 - new / old))
