"""A seeded random family of convex problems, on the square with the tagged strip.

Each member draws an operator, a kind of control, a control cost and some constraints. The bounds
cut off a random share of what the solution does without them, and zero is always feasible. All
data are Constants, so that the whole family compiles few forms.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import div, dot, grad, inner, sin, sym

import pdeopt
from testbed.convex.cases import square

OPERATORS = ("poisson", "jumps", "anisotropic", "convection", "quadratic", "elastic", "reaction")
CONSTRAINTS = (
    ("control",),
    ("state",),
    ("control", "state"),
    ("gradient",),
    ("control", "budget"),
    ("mixed",),
    ("control", "sparsity"),
    ("control", "gradient"),
    ("control",),
    ("control", "mixed", "state"),
)
CONTROLS = ("consistent", "lumped", "cells", "strip", "boundary")
COSTS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 0.0)
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


@dataclass(frozen=True)
class Member:
    """One problem of the family. Calling it with a domain builds it there."""

    seed: int
    operator: str
    control: str
    constraints: tuple[str, ...]
    alpha: float
    limits: dict | None = None

    def __str__(self):
        kinds = " + ".join(self.constraints)
        return f"{self.seed}: {self.operator}, {self.control}, {kinds}, α = {self.alpha:.0e}"

    def __call__(self, domain):
        mesh, random = domain.mesh, np.random.default_rng([self.seed, 1])
        shape = (2,) if self.operator == "elastic" else None
        V = fem.functionspace(mesh, ("P", 2 if self.operator == "quadratic" else 1, shape))
        is_cellwise = self.control in ("cells", "strip")
        U = fem.functionspace(mesh, ("DG", 0, shape) if is_cellwise else ("P", 1, shape))
        y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
        regions = {"strip": domain.dx(1), "boundary": domain.ds([RIGHT, TOP])}
        acts = regions.get(
            self.control, domain.lumped_dx if self.control == "lumped" else domain.dx
        )
        has_free_sides = shape or self.control == "boundary"

        waves = [_wave(mesh, random) for _ in range(2)]
        miss = y - (ufl.as_vector(waves) if shape else waves[0])
        alpha = fem.Constant(mesh, self.alpha)
        flux = _flux(self.operator, mesh, random, y, v)
        return pdeopt.Problem(
            domain,
            state=y,
            control=u,
            objective=inner(miss, miss) / 2 * domain.dx(degree=4) + alpha / 2 * inner(u, u) * acts,
            equation=flux * domain.dx - inner(u, v) * acts,
            bcs=[pdeopt.Dirichlet(y, 0.0, on=[LEFT, BOTTOM] if has_free_sides else None)],
            constraints=list(self._constraints(y, u, acts)),
            sparsity=(self.limits or {}).get("sparsity", 0.0),
        )

    def _constraints(self, y, u, acts):
        for kind, limit in (self.limits or {}).items():
            if kind == "control":
                yield pdeopt.Bounds(u, *limit)
            elif kind == "state":
                yield pdeopt.Bounds(y, *limit)
            elif kind == "gradient":
                yield pdeopt.NormBound(grad(y), limit)
            elif kind == "mixed":
                weight, *ends = limit
                yield pdeopt.Bounds(fem.Constant(y.function_space.mesh, weight) * u + y, *ends)
            elif kind == "budget":
                yield pdeopt.IntegralBounds((u[0] if u.ufl_shape else u) * acts, -limit, limit)


def member(seed):
    """The seeds 0 to 69 pair each operator with each set of constraints."""
    random = np.random.default_rng([seed, 0])
    constraints = CONSTRAINTS[seed % len(CONSTRAINTS)]
    # Without a cost, only bounds on the control give the problem a solution.
    costs = COSTS if "control" in constraints else COSTS[:-1]
    operator, control = OPERATORS[seed % len(OPERATORS)], str(random.choice(CONTROLS))
    drawn = Member(seed, operator, control, constraints, float(random.choice(costs)))
    limits = _limits(drawn, random) if MPI.COMM_WORLD.rank == 0 else None
    return replace(drawn, limits=MPI.COMM_WORLD.bcast(limits))


def _limits(drawn, random):
    """Bounds that cut into the solution on a coarse mesh: the control's first, then the others."""
    domain, limits = square(8, comm=MPI.COMM_SELF), {}

    def share(size):
        """Rounded, so that the bounds do not follow the solver's last digits."""
        return float(f"{random.uniform(0.3, 0.85) * size:.2g}")

    def ends(function):
        values = function.x.array
        least = 0.1 * np.abs(values).max()
        return -share(max(-values.min(), least)), share(max(values.max(), least))

    def solution():
        return pdeopt.solve(replace(drawn, alpha=max(drawn.alpha, 1e-5), limits=limits)(domain))

    result = solution()
    if "control" in drawn.constraints:
        limits["control"] = tuple(end / 2 for end in ends(result.control))
        result = solution()
    y, u = result.state, result.control
    largest_state, largest_control = np.abs(y.x.array).max(), np.abs(u.x.array).max()
    if "state" in drawn.constraints:
        lower, upper = ends(y)
        limits["state"] = [(lower, upper), (None, upper), (lower, None)][random.integers(3)]
    if "gradient" in drawn.constraints:
        cells = fem.functionspace(domain.mesh, ("DG", 0))
        slope = fem.Expression(inner(grad(y), grad(y)) ** 0.5, cells.element.interpolation_points)
        limits["gradient"] = share(slope.eval(domain.mesh, np.arange(128)).max())
    if "mixed" in drawn.constraints:
        weight = share(10 ** random.uniform(-2, 0) * largest_state / largest_control)
        limits["mixed"] = (weight, *ends(y))
    if "budget" in drawn.constraints:
        limits["budget"] = share(0.01 * largest_control)
    if "sparsity" in drawn.constraints:
        limits["sparsity"] = share(0.3 * np.abs(result.adjoint.x.array).max())
    return limits


def _wave(mesh, random):
    x = ufl.SpatialCoordinate(mesh)
    direction, phase = fem.Constant(mesh, random.normal(0, 4, (2, 2))), random.uniform(0, 7, 2)
    angles = direction * x + fem.Constant(mesh, phase)
    return sin(angles[0]) + sin(angles[1]) / 2


def _flux(operator, mesh, random, y, v):
    """The integrand of the operator's bilinear form."""
    diffusion = inner(grad(y), grad(v))
    angle = random.choice([0.0, np.pi / 2, random.uniform(0, 2 * np.pi)])
    direction = fem.Constant(mesh, np.array([np.cos(angle), np.sin(angle)]))
    small = fem.Constant(mesh, 10 ** random.uniform(-3, -1))
    if operator == "jumps":
        # The inclusion's edge follows the cells of no coarse mesh.
        offset = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, random.uniform(0.3, 0.7, 2))
        return ufl.conditional(inner(offset, offset) < 0.06, 1 / small, 1.0) * diffusion
    if operator == "anisotropic":
        return small * diffusion + dot(direction, grad(y)) * dot(direction, grad(v))
    if operator == "convection":
        upwind = v + ufl.CellDiameter(mesh) / 2 * dot(direction, grad(v))
        return small * diffusion + dot(direction, grad(y)) * upwind
    if operator == "elastic":
        lame = fem.Constant(mesh, random.uniform(1, 8))
        return 2 * inner(sym(grad(y)), sym(grad(v))) + lame * div(y) * div(v)
    if operator == "reaction":
        return 10 * small * diffusion + 10 * y * v
    return diffusion
