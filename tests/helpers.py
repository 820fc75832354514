"""Small tools that several test files share."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

import pdeopt
from problems import state_constraints
from testbed.ranks import owned

COMM = MPI.COMM_WORLD
IS_OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"


def integrate(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def l2_error(function, exact, domain):
    return np.sqrt(integrate(ufl.inner(function - exact, function - exact) * domain.dx(degree=6)))


def highest(values):
    return COMM.allreduce(np.max(values, initial=-np.inf), op=MPI.MAX)


def points_of(function):
    space = function.function_space
    return space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local].T


def distance(first, second):
    return highest(np.abs(owned(first) - owned(second)))


def moments(function):
    """Integrals that tell functions on two copies of a mesh apart."""
    mesh = function.function_space.mesh
    x, ones = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.ones(function.ufl_shape))
    weighted = ufl.inner(function, function + ones * (x[0] + 2 * x[len(x) - 1] ** 2))
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(weighted * ufl.dx(degree=4))))


def nested(build=state_constraints.build, cells=8, refinements=1, comm=COMM, **options):
    return pdeopt.solve_nested(build, pdeopt.unit_square(cells, comm=comm), refinements, **options)


def unknowns(domain, control=("Lagrange", 1), state=("Lagrange", 1)):
    """y, u, the test function, and x."""
    V = fem.functionspace(domain.mesh, state)
    W = V if control == state else fem.functionspace(domain.mesh, control)
    return fem.Function(V), fem.Function(W), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)


def poisson(domain, constraints=lambda y, u, x: [], alpha=1e-4, **changes):
    """A plain tracking problem. Each of `changes` makes an argument from (y, u, v, x)."""
    y, u, v, x = unknowns(domain)
    dx = domain.lumped_dx
    target = ufl.sin(5 * x[0]) + ufl.cos(4 * x[1])
    parts = {
        "objective": ((y - target) ** 2 + fem.Constant(domain.mesh, alpha) * u**2) / 2 * dx,
        "equation": ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * dx,
        "bcs": [pdeopt.Dirichlet(y, 0.0)],
        "constraints": constraints(y, u, x),
        "control": u,
    }
    parts |= {name: make(y, u, v, x) for name, make in changes.items()}
    return pdeopt.Problem(domain, state=y, **parts)


def with_cell_tags(domain, marker):
    """The domain with tag 1 "inner" on the cells whose midpoints are marked, else 2 "outer"."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    cell_map = mesh.topology.index_map(dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    values = np.where(marker(meshes.compute_midpoints(mesh, dim, cells).T), 1, 2).astype(np.int32)
    names = {"inner": (dim, 1), "outer": (dim, 2), "left": (dim - 1, 1), "top": (dim - 1, 4)}
    return pdeopt.Domain(mesh, meshes.meshtags(mesh, dim, cells, values), domain.facet_tags, names)


def moved(domain):
    domain.mesh.geometry.x[:, 0] **= 1.01
    return domain


def disc(cells, radius):
    """A square mesh with a node at its centre, stretched along the rays into a disc."""
    diagonal = meshes.DiagonalType.crossed
    mesh = meshes.create_rectangle(COMM, [(-1, -1), (1, 1)], (cells, cells), diagonal=diagonal)
    x = mesh.geometry.x
    x *= (radius * np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
    return pdeopt.Domain(mesh)


def written(path, content):
    """The path, once all ranks see this text or these bytes in it."""
    COMM.barrier()
    if COMM.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.barrier()
    return path
