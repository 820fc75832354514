"""The spherical obstacle by a nested sweep, beside PETSc's SNESVI.

python -m benchmarks.obstacle [REFINEMENTS]

The peer is the reduced-space active-set method with CG and hypre, or GAMG where PETSc lacks that.
It too starts each level from the last one's solution. Its time leaves that transfer out, and ours
includes it.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc

import pdeopt
from benchmarks.multigrid import HAS_HYPRE
from benchmarks.timing import Levels, forward_seconds, say, timed
from pdeopt.discretization.spaces.transfer import Transfers
from problems import obstacle


def snesvi_level(domain, coarse):
    """The solution, the Newton steps and the seconds."""
    V, topology = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.mesh.topology
    y, edge, lower = fem.Function(V), fem.Function(V), fem.Function(V)
    if coarse is not None:
        y.x.petsc_vec.array[:] = Transfers().carry(coarse, domain, V)
    x, points = ufl.SpatialCoordinate(domain.mesh), V.element.interpolation_points
    data = [fem.Expression(f(x), points) for f in (obstacle.sphere_solution, obstacle.hemisphere)]
    boundary = fem.locate_dofs_topological(V, 1, exterior_facet_indices(topology))
    bcs = [fem.dirichletbc(edge, boundary)]
    a = fem.form(
        ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * domain.dx
    )

    def solve():
        edge.interpolate(data[0])
        lower.interpolate(data[1])
        A, b = petsc.assemble_matrix(a, bcs), petsc.create_vector(V)
        A.assemble()
        petsc.apply_lifting(b, [a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        petsc.set_bc(y.x.petsc_vec, bcs)

        def residual(_, x, F):
            A.mult(x, F)
            F.axpy(-1.0, b)

        snes, upper = PETSc.SNES().create(domain.mesh.comm), b.duplicate()
        upper.set(PETSc.INFINITY)
        snes.setType("vinewtonrsls")
        snes.setFunction(residual, b.duplicate())
        snes.setJacobian(lambda *_: None, A)
        snes.setVariableBounds(lower.x.petsc_vec, upper)
        snes.setTolerances(rtol=1e-8, stol=0.0, max_it=100)
        snes.ksp.setType("cg")
        snes.ksp.pc.setType("hypre" if HAS_HYPRE else "gamg")
        snes.solve(None, y.x.petsc_vec)
        assert snes.getConvergedReason() > 0
        y.x.scatter_forward()
        return snes.getIterationNumber()

    return y, *timed(solve)


def main(refinements=6):
    levels = Levels(pdeopt.unit_square(16), refinements)
    finest = levels.domains[-1]
    unit = forward_seconds(finest)
    result, seconds = levels.sweep(obstacle.build)
    say(f"{finest.mesh.topology.index_map(0).size_global:,} nodes, F = {unit:.2f} s")
    say(f"pdeopt {seconds / unit:5.1f} F, steps {[r.iterations for r in [*result.levels, result]]}")

    y, steps, seconds = None, [], 0.0
    for domain in levels.domains:
        y, count, spent = snesvi_level(domain, y)
        steps, seconds = [*steps, count], seconds + spent
    say(f"SNESVI {seconds / unit:5.1f} F, steps {steps}")
    say(f"The solutions differ by {np.abs(y.x.array - result.state.x.array).max():.0e}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
