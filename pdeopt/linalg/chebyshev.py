"""Chebyshev's iteration, as Jacobi steps whose lengths are the inverse roots of his polynomial."""

import numpy as np

from pdeopt.linalg.sparse import Sparse
from pdeopt.parallel import Array

# A mass matrix of degree one over its lumped version, in up to three dimensions: Wathen (1987).
_MASS_SPECTRUM = (0.2, 1.0)


def step_lengths(lowest: float, highest: float, steps: int) -> list[float]:
    """Those that best damp the eigenvalues in this interval."""
    nodes = np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
    return list(2 / (highest + lowest + (highest - lowest) * nodes))


def mass_solve(matrix: Sparse, inverse: Array, rhs: Array, *, steps: int) -> Array:
    """An approximate solution, which is linear and positive in the right side. Collective.

    Args:
        inverse: One over the row norms, and zero for the unknowns that are to stay zero.
    """
    first, *others = step_lengths(*_MASS_SPECTRUM, steps)
    solution = inverse * rhs
    solution *= first
    for length in others:
        excess = matrix @ solution
        excess -= rhs
        excess *= inverse
        excess *= length
        solution -= excess
    return solution
