"""The problem that every solver is given, as forms and as matrices.

    minimize ½‖y - z‖² + (α/2)‖u‖²  subject to  -Δy = u in Ω,  y = 0 on ∂Ω,  u ≤ 0.

It is Example 1 of Bergounioux, Ito and Kunisch, SIAM J. Control Optim. 37 (1999), with a P1 state
and a DG0 control. On the cube, z gains the factor sin(2πx₃). z is interpolated in P1, so that all
integrals are exact and no solver's time goes into quadrature.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy import sparse

import pdeopt


def spaces(domain):
    """Those of the state and of the control."""
    return [fem.functionspace(domain.mesh, element) for element in (("Lagrange", 1), ("DG", 0))]


def target(V):
    z, dim = fem.Function(V), V.mesh.topology.dim
    x = V.tabulate_dof_coordinates().T
    z.x.array[:] = np.sin(2 * np.pi * x[:dim]).prod(axis=0) * np.exp(2 * x[0]) / 6
    return z


def boundary_dofs(V):
    topology = V.mesh.topology
    return fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))


def build(domain, alpha):
    V, U = spaces(domain)
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    cost = fem.Constant(domain.mesh, float(alpha))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target(V)) ** 2 + cost * u**2) / 2 * domain.dx,
        equation=(ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * domain.dx,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=[pdeopt.Bounds(u, upper=0.0)],
    )


@dataclass(frozen=True)
class Matrices:
    """Minimize ½yᵀMy - loadᵀy + constant + (α/2) Σ volume u² with Ky = Bu, on interior nodes."""

    stiffness: sparse.csr_matrix
    mass: sparse.csr_matrix
    coupling: sparse.csr_matrix
    volumes: np.ndarray
    load: np.ndarray
    constant: float

    def objective(self, alpha, state, control):
        tracking = state @ (self.mass @ state / 2 - self.load) + self.constant
        return float(tracking + alpha / 2 * self.volumes @ control**2)

    def quadratic_program(self, alpha):
        """H, g and A of: minimize ½xᵀHx + gᵀx subject to Ax = 0, where x = (y, u).

        All are divided by a cell's volume. The multipliers then have the size of their continuous
        counterparts, and a tolerance means the same on every mesh.
        """
        hessian = sparse.block_diag([self.mass, sparse.diags(alpha * self.volumes)], "csc")
        gradient = np.concatenate([-self.load, np.zeros_like(self.volumes)])
        equation = sparse.hstack([self.stiffness, -self.coupling], "csc")
        volume = self.volumes.mean()
        return hessian / volume, gradient / volume, equation / volume


def assemble(domain):
    V, U = spaces(domain)
    y, u, v = ufl.TrialFunction(V), ufl.TrialFunction(U), ufl.TestFunction(V)
    stiffness, mass, coupling = (
        fem.assemble_matrix(fem.form(integrand * domain.dx)).to_scipy()
        for integrand in (ufl.inner(ufl.grad(y), ufl.grad(v)), y * v, u * v)
    )
    z = target(V).x.array
    load = mass @ z
    interior = np.delete(np.arange(len(z)), boundary_dofs(V))
    stiffness = stiffness[interior][:, interior]
    # Right angles leave zeros in the pattern, which would only add fill to a factorization.
    stiffness.data[np.abs(stiffness.data) < 1e-12 * stiffness.data.max()] = 0.0
    stiffness.eliminate_zeros()
    return Matrices(
        stiffness=stiffness,
        mass=mass[interior][:, interior],
        coupling=coupling[interior],
        volumes=coupling.T @ np.ones_like(z),
        load=load[interior],
        constant=z @ load / 2,
    )
