"""Small problems on an interval, for tests that vary one of their parts."""

import ufl
from dolfinx import fem

import pdeopt


class Rod:
    """First-order functions on the unit interval, and the parts of a plain problem in them."""

    def __init__(self, domain=None):
        self.domain = domain = domain or pdeopt.unit_interval(16)
        V, self.dx = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.dx(degree=2)
        self.y, self.u, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.x = ufl.SpatialCoordinate(domain.mesh)
        self.diffusion = ufl.dot(ufl.grad(self.y), ufl.grad(self.v))

    def constant(self, value):
        return fem.Constant(self.domain.mesh, value)

    def problem(self, **changes):
        y, u, v, dx = self.y, self.u, self.v, self.dx
        parts = {
            "control": u,
            "objective": ((y - 1) ** 2 + 1e-2 * u**2) * dx,
            "equation": (self.diffusion - u * v) * dx,
            "bcs": [pdeopt.Dirichlet(y, 0.0)],
        }
        return pdeopt.Problem(self.domain, state=y, **(parts | changes))

    def optimum(self, **changes):
        return pdeopt.solve(self.problem(**changes)).objective
