"""Complementarity problems without a mesh, after the MCPLIB collection of Dirkse and Ferris.

Each function returns the arguments of `pdeopt.solve_complementarity`: a function F, its Jacobian,
a start, and perhaps bounds.

## The optimality system

The problem is such a system itself. With the default bounds it asks for

    xᵢ ≥ 0,  Fᵢ(x) ≥ 0,  xᵢ Fᵢ(x) = 0.

## What to expect

The docstrings give the known solutions.
"""

import pdeopt  # isort: skip (It loads MPI, which must come before DOLFINx.)

import numpy as np
from scipy import sparse


def kojima_shindo(start=(0, 0, 0, 0), coefficients=(10, 9, 9)):
    """The solutions are (1, 0, 3, 0) and the degenerate (√6/2, 0, 0, ½)."""
    k, n, m = coefficients
    squares = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])  # of x₁², x₁x₂, x₂²
    linear = np.array([[0, 0, 1, 3], [1, 0, k, 2], [0, 0, 2, n], [0, 0, 2, 3]])

    def function(x):
        return squares @ (x[0] ** 2, x[0] * x[1], x[1] ** 2) + linear @ x - (6, 2, m, 3)

    def jacobian(x):
        return squares @ [[2 * x[0], 0, 0, 0], [x[1], x[0], 0, 0], [0, 2 * x[1], 0, 0]] + linear

    return {"function": function, "jacobian": jacobian, "start": start}


def josephy(start=(0, 0, 0, 0)):
    """The solution is (√6/2, 0, 0, ½)."""
    return kojima_shindo(start, (3, 3, 1))


def billups():
    """The solution is 1 + √1.01, but merit functions have a local minimum near the start."""
    return {
        "function": lambda x: (x - 1) ** 2 - 1.01,
        "jacobian": lambda x: [2 * (x - 1)],
        "start": [0.0],
    }


def cycle():
    """The plain method cycles, as Curtis, Han and Robinson found. The solution is (½, 0, 0)."""
    M = np.array([[4, 5, -5], [5, 9, -5], [-5, -5, 7]])
    return {"function": lambda x: M @ x + (-2, -1, 3), "jacobian": M, "start": np.zeros(3)}


def five_point_stencil(n):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(n, n))
    return sparse.kronsum(line, line, format="csr")


def bratu(n=75):
    """697 nodes end at the upper bound, and h²Σv = 0.56567101."""
    A, weight = five_point_stencil(n), 10 / (n + 1) ** 2
    return {
        "function": lambda v: A @ v - weight * np.exp(v),
        "jacobian": lambda v: A - sparse.diags_array(weight * np.exp(v)),
        "start": np.full(n * n, 0.5),
        "upper": 1.0,
    }


def obstacle(n=50):
    """172 nodes end at the lower bound, and 559 at the upper."""
    A, points = five_point_stencil(n), np.arange(1, n + 1) / (n + 1)
    s = np.outer(np.sin(9.2 * points), np.sin(9.3 * points)).ravel()
    return {
        "function": lambda v: A @ v - 1 / (n + 1) ** 2,
        "jacobian": A,
        "start": np.zeros(n * n),
        "lower": s**3,
        "upper": s**2 + 0.02,
    }


def bert_oc(steps=1000):
    """Bertsekas's control of an oscillator. The unknowns are u, a, b and two adjoints.

    The optimum of `bert_oc_objective` is 379.14201797.
    """
    s, one, shift = 2 / steps, sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
    dynamics = sparse.block_array(
        [[None, one - shift, -s * shift], [-s * one, s * shift, one - shift]]
    )
    first = np.zeros(2 * steps)
    first[[0, steps]] = 15 + 5 * s, 5 - 15 * s
    cost = sparse.diags_array(s * np.repeat([6.0, 2.0, 1.0], steps))
    M = sparse.block_array([[cost, dynamics.T], [-dynamics, None]], format="csr")
    q, limit = np.append(np.zeros(3 * steps), first), np.repeat([1.0, np.inf], [steps, 4 * steps])
    return {
        "function": lambda x: M @ x + q,
        "jacobian": M,
        "start": 0 * q,
        "lower": -limit,
        "upper": limit,
    }


def bert_oc_objective(x):
    u, a, b, _, _ = x.reshape(5, -1)
    return np.mean(6 * u**2 + 2 * a**2 + b**2)


if __name__ == "__main__":
    print(pdeopt.solve_complementarity(**kojima_shindo()))
