"""Small linear-quadratic problems of many kinds, each built on a given communicator."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl import div, dot, grad, inner, sin

import pdeopt
from pdeopt import Bounds, Dirichlet, NormBound, Problem
from tests.helpers import poisson, unknowns, with_cell_tags

CASES = {}


def case(build):
    CASES[build.__name__] = build
    return build


def tracking(domain, y, u, v, operator=None, cost=None, source=None, alpha=1e-4, **parts):
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=4)
    target = sin(6 * x[0]) + (x[1] if len(x) > 1 else 0)
    operator = inner(grad(y), grad(v)) * dx if operator is None else operator
    cost = inner(u, u) * dx if cost is None else cost
    parts.setdefault("bcs", [Dirichlet(y, 0.0)])
    parts.setdefault("objective", (y - target) ** 2 / 2 * dx + alpha / 2 * cost)
    equation = operator - (u * v * dx if source is None else source)
    return Problem(domain, state=y, control=u, equation=equation, **parts)


def boxed(domain, control=("Lagrange", 1), state=("Lagrange", 1)):
    y, u, v, x = unknowns(domain, control, state)
    return tracking(domain, y, u, v, constraints=[Bounds(u, -15.0, 20 + 10 * x[0])])


def patched_square(comm):
    square = pdeopt.unit_square(6, comm=comm)
    return with_cell_tags(square, lambda x: (x[0] < 0.5) & (x[1] > 1 / 3)).refine()


def numbers(domain, count):
    element = basix.ufl.real_element(domain.mesh.basix_cell(), (count,))
    return fem.Function(fem.functionspace(domain.mesh, element))


@case
def consistent_mass(comm):
    return boxed(pdeopt.unit_square(4, comm=comm).refine().refine())


@case
def interval(comm):
    return boxed(pdeopt.unit_interval(30, comm=comm).refine())


@case
def quadratic_state(comm):
    return boxed(pdeopt.unit_square(4, comm=comm).refine(), ("DG", 0), ("Lagrange", 2))


@case
def quadrilaterals(comm):
    return boxed(pdeopt.unit_square(6, cell="quadrilateral", comm=comm).refine())


@case
def tetrahedra(comm):
    return boxed(pdeopt.unit_cube(3, comm=comm).refine(), ("DG", 0))


@case
def hexahedra(comm):
    return boxed(pdeopt.unit_cube(3, cell="hexahedron", comm=comm).refine())


@case
def convection_with_boundary_data(comm):
    domain = pdeopt.unit_square(14, comm=comm)
    y, u, v, x = unknowns(domain)
    wind = ufl.as_vector([12 * x[1], -5.0])
    operator = ((1 + x[0]) * inner(grad(y), grad(v)) + dot(wind, grad(y)) * v) * domain.dx
    operator -= x[0] * v * domain.ds("top")
    bcs = [Dirichlet(y, x[1] ** 2, on=[1, 2]), Dirichlet(y, 0.3, on=lambda x: np.isclose(x[1], 0))]
    return tracking(domain, y, u, v, operator, bcs=bcs, constraints=[Bounds(u, -20.0, 25.0)])


@case
def coefficient_jump(comm):
    domain = patched_square(comm)
    y, u, v, _ = unknowns(domain, ("DG", 0))
    flux = inner(grad(y), grad(v))
    operator = 1e3 * flux * domain.dx("inner") + flux * domain.dx("outer")
    return tracking(domain, y, u, v, operator, constraints=[Bounds(u, upper=5.0)])


@case
def several_bounds_on_parts(comm):
    def constraints(y, u, x):
        return [
            Bounds(u, -30.0, 30.0),
            Bounds(-2 * u, lower=-10.0, on=1),
            Bounds(u, lower=0.0, on=lambda x: x[0] > 0.8),
        ]

    return poisson(patched_square(comm), constraints)


@case
def subdomain_control_and_observation(comm):
    domain = patched_square(comm)
    y, u, v, x = unknowns(domain)
    objective = (y - x[0]) ** 2 * domain.dx("outer") + 1e-4 * u**2 * domain.dx("inner")
    source = u * v * domain.dx("inner")
    return tracking(
        domain, y, u, v, source=source, objective=objective, constraints=[Bounds(u, 1.0, 25.0)]
    )


@case
def neumann_control(comm):
    domain = pdeopt.unit_square(7, comm=comm).refine()
    y, u, v, _ = unknowns(domain)
    ds = domain.ds("left")
    operator = (inner(grad(y), grad(v)) + y * v) * domain.dx
    return tracking(
        domain, y, u, v, operator, u**2 * ds, u * v * ds, bcs=[], constraints=[Bounds(u, -1.0, 2.0)]
    )


@case
def robin_control_with_boundary_observation(comm):
    domain = pdeopt.unit_square(12, comm=comm)
    y, u, v, x = unknowns(domain, ("DG", 0))
    ds = domain.ds(degree=3)
    objective = (y - sin(5 * x[0])) ** 2 * ds("bottom") + 1e-4 * u**2 * ds(["left", "right"])
    source = 4 * (u - y) * v * ds(["left", "right"])
    constraints = [Bounds(u, -1.0, 1.5)]
    return tracking(
        domain, y, u, v, source=source, objective=objective, bcs=[], constraints=constraints
    )


@case
def dirichlet_control_through_an_expression(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, u, v, x = unknowns(domain)
    bcs = [Dirichlet(y, 2 * u + x[1], on=[1, 4]), Dirichlet(y, 0.0, on=2)]
    source, cost = 3 * v * domain.dx, u**2 * domain.ds([1, 4])
    return tracking(
        domain, y, u, v, None, cost, source, 1e-2, bcs=bcs, constraints=[Bounds(u, -0.2, 0.3)]
    )


@case
def dirichlet_control_of_a_quadratic_state(comm):
    domain = pdeopt.unit_square(6, comm=comm)
    y, u, v, _ = unknowns(domain, state=("Lagrange", 2))
    source, cost = 3 * v * domain.dx, u**2 * domain.ds
    return tracking(
        domain,
        y,
        u,
        v,
        None,
        cost,
        source,
        1e-2,
        bcs=[Dirichlet(y, u)],
        constraints=[Bounds(u, 0.0, 1.0)],
    )


@case
def free_dirichlet_control(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, u, v, x = unknowns(domain)
    objective, source = (y - 1 - x[0] * x[1]) ** 2 * domain.dx, 9 * v * domain.dx
    parts = {"bcs": [Dirichlet(y, u)], "constraints": [Bounds(u, 0.5, 1.2)]}
    return tracking(domain, y, u, v, source=source, objective=objective, **parts)


@case
def bang_bang(comm):
    return poisson(
        pdeopt.unit_square(12, comm=comm), lambda y, u, x: [Bounds(u, -3.0, 4.0)], alpha=0.0
    )


@case
def singular_control(comm):
    return poisson(
        pdeopt.unit_square(12, comm=comm), lambda y, u, x: [Bounds(u, -30.0, 40.0)], alpha=0.0
    )


@case
def h1_cost(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, u, v, _ = unknowns(domain)
    cost = (inner(grad(u), grad(u)) + u**2) * domain.dx
    return tracking(domain, y, u, v, cost=cost, alpha=1e-5, constraints=[Bounds(u, -10.0, 20.0)])


@case
def five_heaters(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, _, v, x = unknowns(domain)
    powers = numbers(domain, 5)
    heat = sum(powers[k] * ufl.exp(-40 * (x[0] - k / 5 - 0.1) ** 2) for k in range(5))
    return tracking(
        domain,
        y,
        powers,
        v,
        source=heat * v * domain.dx(degree=3),
        constraints=[Bounds(powers, 0.0, 20.0)],
    )


@case
def distributed_and_boundary_controls(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, u, v, _ = unknowns(domain, ("DG", 0))
    flux, ds = fem.Function(y.function_space), domain.ds("top")
    cost, source = u**2 * domain.dx + flux**2 * ds, u * v * domain.dx + flux * v * ds
    constraints = [Bounds(u, -10.0, 10.0), Bounds(flux, lower=0.0)]
    return tracking(
        domain,
        y,
        [u, flux],
        v,
        None,
        cost,
        source,
        bcs=[Dirichlet(y, 0.0, on=3)],
        constraints=constraints,
    )


@case
def point_observations(comm):
    domain = pdeopt.unit_square(12, comm=comm)
    y, u, v, _ = unknowns(domain)
    readings = {(0.31, 0.42): 1.0, (0.32, 0.42): 0.9, (0.75, 0.5): -0.5}
    misfit = sum((y - value) ** 2 * domain.dirac(point) for point, value in readings.items())
    objective = misfit + 1e-4 * u**2 * domain.dx
    return tracking(domain, y, u, v, objective=objective, constraints=[Bounds(u, -20.0, 40.0)])


@case
def elasticity(comm):
    domain = pdeopt.unit_square(5, comm=comm).refine()
    vectors = ("Lagrange", 1, (2,))
    y, u, v, x = unknowns(domain, vectors, vectors)
    strain, dx, ds = ufl.sym(grad(y)), domain.dx, domain.ds("top")
    stress = 2 * strain + 3 * ufl.tr(strain) * ufl.Identity(2)
    misfit = y - ufl.as_vector([0.1 * x[1], -0.2 * x[0] ** 2])
    return Problem(
        domain,
        state=y,
        control=u,
        objective=inner(misfit, misfit) * dx + 1e-3 * inner(u, u) * ds,
        equation=inner(stress, grad(v)) * dx - inner(u, v) * ds,
        bcs=[Dirichlet(y, 0.0, on=1)],
        constraints=[Bounds(u[1], lower=-0.1), Bounds(u, upper=0.15)],
    )


@case
def stokes(comm):
    domain = pdeopt.unit_square(5, comm=comm)
    mesh, cell, dx = domain.mesh, domain.mesh.basix_cell(), domain.dx
    elements = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    flow, f, test, x = unknowns(domain, ("DG", 0, (2,)), basix.ufl.mixed_element(elements))
    (w, p), (v, q), W = ufl.split(flow), ufl.split(test), flow.function_space
    still = fem.Function(W.sub(0).collapse()[0])
    walls = np.setdiff1d(exterior_facet_indices(mesh.topology), domain.facet_tags.find(2))
    dofs = fem.locate_dofs_topological((W.sub(0), still.function_space), 1, walls)
    misfit = w - ufl.as_vector([x[1] - 0.5, 0.5 - x[0]])
    return Problem(
        domain,
        state=flow,
        control=f,
        objective=(inner(misfit, misfit) + 1e-4 * inner(f, f)) * dx,
        equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(f, v)) * dx,
        bcs=[fem.dirichletbc(still, dofs, W.sub(0))],
        constraints=[Bounds(f, -8.0, 8.0)],
    )


@case
def mixed_bounds_with_consistent_mass(comm):
    domain = pdeopt.unit_square(6, comm=comm).refine()
    y, u, v, x = unknowns(domain)
    return tracking(domain, y, u, v, constraints=[Bounds(0.01 * (1 + x[0]) * u + y, -0.3, 0.6)])


@case
def lavrentiev(comm):
    return poisson(
        pdeopt.unit_square(12, comm=comm), lambda y, u, x: [Bounds(1e-6 * u + y, upper=0.3)]
    )


@case
def mixed_and_control_bounds(comm):
    def constraints(y, u, x):
        return [Bounds(y - 0.01 * u, upper=0.2), Bounds(u, -25.0, 25.0)]

    return poisson(pdeopt.unit_square(12, comm=comm), constraints)


@case
def state_bounds_on_parts(comm):
    def constraints(y, u, x):
        return [
            Bounds(y, upper=0.1, on=1),
            Bounds(y, lower=-0.3 - x[0] / 10),
            Bounds(u, upper=30.0),
        ]

    return poisson(patched_square(comm), constraints)


@case
def shifted_gradient_and_flux_bounds(comm):
    def constraints(y, u, x):
        drift = ufl.as_vector([0.2, x[0] / 5])
        return [NormBound(grad(y) - drift, 1.0, on=1), NormBound((1 + x[1]) * grad(y), 3 - x[0])]

    return poisson(patched_square(comm), constraints)


@case
def neumann_control_with_a_state_bound(comm):
    domain = pdeopt.unit_square(12, comm=comm)
    y, u, v, _ = unknowns(domain)
    operator, ds = (inner(grad(y), grad(v)) + y * v) * domain.dx, domain.ds
    constraints = [Bounds(y, upper=0.8), Bounds(u, -2.0, 2.0)]
    return tracking(
        domain, y, u, v, operator, u**2 * ds, u * v * ds, bcs=[], constraints=constraints
    )
