"""One of the papers' problems as sparse matrices."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from benchmarks.peers.example import boundary_dofs


@dataclass(frozen=True)
class Program:
    """A quadratic program in the state y on the interior nodes and the control u.

        minimize ½yᵀMy - loadᵀy + Σ volume (½ cost u² - pull u) + constant
        subject to  Ky = Bu + source,  lower ≤ c u + (terms in y) ≤ upper.

    In the papers' terms, cost is α and pull is α u_d. A missing bound is None.
    """

    interior: np.ndarray
    stiffness: sparse.csr_matrix
    mass: sparse.csr_matrix
    coupling: sparse.csr_matrix
    load: np.ndarray
    source: np.ndarray
    volumes: np.ndarray
    cost: np.ndarray
    pull: np.ndarray
    constant: float
    c: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None

    def objective(self, state, control):
        tracking = state @ (self.mass @ state / 2 - self.load)
        effort = self.volumes @ (control * (self.cost * control / 2 - self.pull))
        return float(tracking + effort + self.constant)


def assemble(problem, dx):
    """The program of a problem not yet solved. `dx` must integrate at the control's dof points."""
    y, u, (bounds,) = problem.state, problem.control, problem.constraints
    interior = np.delete(np.arange(len(y.x.array)), boundary_dofs(y.function_space))
    w = ufl.TestFunction(u.function_space)
    volumes = _vector(w * dx)

    def at_control_dofs(expression):
        if expression is None:
            return None
        if np.isscalar(expression):
            return np.full_like(volumes, expression)
        return _vector(expression * w * dx) / volumes

    by_state, by_control = (ufl.derivative(problem.objective, unknown) for unknown in (y, u))
    return Program(
        interior=interior,
        stiffness=_jacobian(problem.equation, y)[interior][:, interior],
        mass=_jacobian(by_state, y)[interior][:, interior],
        coupling=-_jacobian(problem.equation, u)[interior],
        load=-_vector(by_state)[interior],
        source=-_vector(problem.equation)[interior],
        volumes=volumes,
        cost=_jacobian(by_control, u).diagonal() / volumes,
        pull=-_vector(by_control) / volumes,
        constant=fem.assemble_scalar(fem.form(problem.objective)),
        c=_vector(ufl.derivative(bounds.expression * dx, u)) / volumes,
        lower=at_control_dofs(bounds.lower),
        upper=at_control_dofs(bounds.upper),
    )


def _vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def _jacobian(form, unknown):
    matrix = fem.assemble_matrix(fem.form(ufl.derivative(form, unknown))).to_scipy().copy()
    matrix.eliminate_zeros()
    return matrix
