"""Seeded random problems that are feasible by construction, and the same on any ranks.

Their data are Functions and Constants, so that a whole sweep compiles only a few forms.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

import pdeopt
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank

KINDS = [
    ("control",),
    ("state",),
    ("gradient",),
    ("mixed",),
    ("control", "state"),
    ("control", "gradient"),
    ("control", "mixed"),
    ("mixed", "state"),
    ("control", "state", "gradient"),
    ("control", "state", "gradient", "mixed"),
]


def random_problem(domain, seed):
    """Constraints that are slack around the state of a random control, and a target beyond it."""
    rng = np.random.default_rng(seed)
    mesh = domain.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    cells = fem.functionspace(mesh, ("DG", 0))
    lumped, control_space = [(True, V), (False, V), (False, cells)][rng.integers(3)]
    dx = domain.lumped_dx if lumped else domain.dx(degree=2)
    y, u, v = fem.Function(V), fem.Function(control_space), ufl.TestFunction(V)

    def highest(values):
        return mesh.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)

    def field(space, values):
        function = fem.Function(space)
        function.x.array[:] = values
        return function

    def wave(space):
        x = space.tabulate_dof_coordinates()
        waves = [np.sin(x @ rng.normal(0, 5, 3) + rng.uniform(0, 7)) for _ in range(3)]
        return rng.normal(size=3) @ waves

    def slack(space, size):
        return size * 10 ** rng.uniform(-2, 0) * (0.2 + np.abs(wave(space)))

    def at_dofs(expression, space):
        function = fem.Function(space)
        function.interpolate(fem.Expression(expression, space.element.interpolation_points))
        function.x.scatter_forward()
        return function.x.array

    def around(expression, space):
        centre = at_dofs(expression, space)
        size = highest(np.abs(centre))
        if rng.random() < 0.5:
            lower, upper = centre - slack(space, size), centre + slack(space, size)
        else:
            lower, upper = -highest(-centre) - 0.05 * size, highest(centre) + 0.05 * size
        sides = [(lower, upper), (lower, upper), (None, upper), (lower, None)][rng.integers(4)]
        return pdeopt.Bounds(expression, *(s if s is None else field(space, s) for s in sides))

    equation = ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * dx
    u.x.array[:] = 20 * wave(control_space)
    y.x.array[:] = forward_solution(equation, y)
    target = field(V, highest(np.abs(y.x.array)) * 10 ** rng.uniform(-0.3, 1) * wave(V))
    alpha = fem.Constant(mesh, 10 ** rng.uniform(-8, -1))

    constraints = []
    for kind in KINDS[seed % len(KINDS)]:
        if kind == "control":
            constraints.append(around(u, control_space))
        elif kind == "state":
            constraints.append(around(y, V))
        elif kind == "mixed":
            c = 10 ** rng.uniform(-4, -1) * (1 + 0.5 * np.tanh(wave(control_space)))
            constraints.append(around(field(control_space, c) * u + y, control_space))
        else:
            norm = at_dofs(ufl.sqrt(ufl.inner(ufl.grad(y), ufl.grad(y))), cells)
            steepest = highest(norm)
            radius = norm + slack(cells, steepest) if rng.random() < 0.5 else 1.05 * steepest
            constraints.append(pdeopt.NormBound(ufl.grad(y), field(cells, radius)))
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - target) ** 2 + alpha * u**2) / 2 * dx,
        equation=equation,
        bcs=[pdeopt.Dirichlet(y, 0.0)],
        constraints=constraints,
    )


def optimum_of(cells, seed):
    """Clarabel's optimal value for that problem on the unit square. Collective."""

    def solved(comm):
        return conic_optimum(random_problem(pdeopt.unit_square(cells, comm=comm), seed)).objective

    return on_one_rank(solved)


def forward_solution(equation, y):
    """With y = 0 on the boundary."""
    V, topology = y.function_space, y.function_space.mesh.topology
    boundary = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    forward = LinearProblem(
        ufl.derivative(equation, y),
        -equation,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        petsc_options_prefix="random_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    return forward.solve().x.array
