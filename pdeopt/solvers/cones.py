"""The algebra of second-order cones {(t, v): |v| ≤ t}, one in each row of an array.

Dimension one is the half-line. The formulas are in Vandenberghe, "The CVXOPT linear and quadratic
cone program solvers" (2010).
"""

import numpy as np
import scipy.sparse

from pdeopt.parallel import Array


def identity(like: Array) -> Array:
    """The cones' axis e = (1, 0)."""
    return np.broadcast_to(np.eye(like.shape[1])[0], like.shape)


def depth(a: Array) -> Array:
    """t - |v|, which is positive inside."""
    return np.asarray(a[:, 0] - np.linalg.norm(a[:, 1:], axis=1))


def product(a: Array, b: Array) -> Array:
    """The Jordan product a ∘ b."""
    return np.hstack([_dot(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]])


def quotient(b: Array, a: Array) -> Array:
    """The x with a ∘ x = b."""
    head = _dot(_mirror(a), b) / _determinant(a)
    return np.hstack([head, (b[:, 1:] - head * a[:, 1:]) / a[:, :1]])


def inverse_reach(a: Array, step: Array) -> Array:
    """For each cone, 1 / the largest t with a + t step inside, or 0 if there is no limit."""
    root = np.sqrt(_determinant(a))
    return np.maximum(-depth(_rotate(_mirror(a / root), step) / root), 0.0)


class Scaling:
    """The Nesterov-Todd scaling: the matrices W with W z = W⁻¹ s."""

    def __init__(self, s: Array, z: Array) -> None:
        s_root, z_root = np.sqrt(_determinant(s)), np.sqrt(_determinant(z))
        s, z = s / s_root, z / z_root
        self._axis = (s + _mirror(z)) / np.sqrt(2 + 2 * _dot(s, z))
        self._factor = np.sqrt(s_root / z_root)

    def apply(self, a: Array) -> Array:
        """W a."""
        return self._factor * _rotate(self._axis, a)

    def solve(self, a: Array) -> Array:
        """W⁻¹ a."""
        return _rotate(_mirror(self._axis), a) / self._factor

    def inverse_square(self) -> scipy.sparse.bsr_array:
        """W⁻² as a block-diagonal matrix."""
        axis, (count, width) = _mirror(self._axis), self._axis.shape
        blocks = 2 * axis[:, :, None] * axis[:, None, :] - _mirror(np.eye(width))
        entries = (blocks / self._factor[:, :, None] ** 2, np.arange(count), np.arange(count + 1))
        return scipy.sparse.bsr_array(
            entries, shape=(axis.size, axis.size), blocksize=(width, width)
        )


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b)[:, None])


def _mirror(a: Array) -> Array:
    return np.hstack([a[:, :1], -a[:, 1:]])


def _determinant(a: Array) -> Array:
    """t² - |v|², as a column."""
    inner = depth(a)
    return np.asarray(inner * (2 * a[:, 0] - inner))[:, None]


def _rotate(axis: Array, a: Array) -> Array:
    """The hyperbolic rotation that takes e to the axis, whose determinant is one."""
    along = _dot(axis[:, 1:], a[:, 1:])
    tail = a[:, 1:] + (a[:, :1] + along / (1 + axis[:, :1])) * axis[:, 1:]
    return np.hstack([axis[:, :1] * a[:, :1] + along, tail])
