"""The unit of cost, and timed sweeps."""

import resource
import time
from functools import partial

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI
from petsc4py import PETSc

import pdeopt
from benchmarks.multigrid import configure, multigrids


def say(*parts):
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def timed(task):
    MPI.COMM_WORLD.barrier()
    began = time.perf_counter()
    value = task()
    return value, MPI.COMM_WORLD.allreduce(time.perf_counter() - began, op=MPI.MAX)


def peak_bytes():
    """The most memory that the ranks have held so far."""
    return MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def first_below(rows, goal):
    """When the objective reached the goal, in rows of seconds and objectives."""
    return next((f"{at:.1f} s" for at, value in rows if value <= goal), f"over {rows[-1][0]:.0f} s")


def forward_seconds(domain):
    """F: DOLFINx assembles -Δy = 1 and solves it by CG to 1e-8.

    It is the best of two runs with each multigrid.
    """
    V, topology = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.mesh.topology
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = fem.form([ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx, v * domain.dx])
    boundary = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]

    def solve(name, options):
        A, b = petsc.assemble_matrix(a, bcs), petsc.assemble_vector(L)
        A.assemble()
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        ksp = PETSc.KSP().create(domain.mesh.comm)
        ksp.setOperators(A)
        ksp.setType("cg")
        configure(ksp, f"unit_{name}_{topology.dim}d", options)
        ksp.setTolerances(rtol=1e-8)
        ksp.solve(b, b.duplicate())
        assert ksp.getConvergedReason() > 0

    candidates = list(multigrids(topology.dim).items())
    return min(timed(partial(solve, *candidate))[1] for candidate in 2 * candidates)


class Levels:
    """A domain and its refinements, made once, so that sweeps are timed without them."""

    def __init__(self, coarsest, refinements):
        self.domains = [coarsest]
        for _ in range(refinements):
            fine = self.domains[-1].refine()
            self.domains[-1].refine = lambda fine=fine: fine
            self.domains.append(fine)

    def sweep(self, build, **options):
        """The result and the seconds, with the forms compiled beforehand."""
        pdeopt.solve(build(self.domains[0]), **options)
        refinements = len(self.domains) - 1
        return timed(lambda: pdeopt.solve_nested(build, self.domains[0], refinements, **options))

    def reported_sweep(self, build, **options):
        """The same, with the transfers compiled too, and a line about it."""
        pdeopt.solve_nested(build, self.domains[0], 1)
        result, seconds = self.sweep(build, **options)
        steps = " ".join(str(level.iterations) for level in (*result.levels, result))
        say(f"pdeopt: {seconds:.1f} s, J = {result.objective:.9g}, steps {steps}")
        return result, seconds
