"""Fields that are zero because their loads cancel, and points that only rounding calls solved."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet, Problem
from tests.rods import Rod


def cavity(length, viscosity, lid, weight, factor=1.0):
    """Stokes flow under a moving lid and gravity. The continuity equation has the factor."""
    domain = pdeopt.unit_square(10)
    domain.mesh.geometry.x[:] *= length
    values = (length, viscosity, lid, weight, factor)
    length, viscosity, lid, weight, factor = (fem.Constant(domain.mesh, c) for c in values)
    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
    state, x = fem.Function(W), ufl.SpatialCoordinate(domain.mesh)[0] / length
    (w, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    forces = viscosity * inner(grad(w), grad(v)) - p * div(v) + weight * v[1]
    top = ufl.as_vector([4 * lid * x * (1 - x), 0])
    return domain, {
        "state": state,
        "equation": (forces - factor * q * div(w)) * domain.dx,
        "bcs": [Dirichlet(state.sub(0), 0.0), Dirichlet(state.sub(0), top, on="top")],
    }


def flow_at_a_point(length, *data, **options):
    domain, parts = cavity(length, *data)
    result = pdeopt.solve(Problem(domain, **parts), **options)
    return pdeopt.evaluate(result.state, [(0.3 * length, 0.7 * length)])[0]


def test_water_at_rest_has_the_hydrostatic_pressure():
    assert flow_at_a_point(1.0, 1e-3, 0.0, 9810.0) == pytest.approx([0, 0, -0.2 * 9810], abs=1e-6)


@pytest.mark.parametrize("factor", [1e-3, 1e8])
def test_a_forward_flow_by_multigrid_does_not_depend_on_units(factor):
    plain = flow_at_a_point(1.0, 1.0, 1.0, 0.0, linear_solver="direct")
    scaled = flow_at_a_point(1e-2, 1e2, 0.1, 0.0, factor, linear_solver="multigrid")
    assert scaled / [0.1, 0.1, 1e3] == pytest.approx(plain, abs=1e-5)


def test_a_fluid_at_rest_needs_no_control():
    domain, parts = cavity(1.0, 1.0, 0.0, 1.0)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    w, v = ufl.split(parts["state"])[0], ufl.TestFunctions(parts["state"].function_space)[0]
    parts["equation"] -= dot(u, v) * domain.dx
    objective = (dot(w, w) + 1e-3 * dot(u, u)) * domain.dx
    assert pdeopt.solve(Problem(domain, control=u, objective=objective, **parts)).objective < 1e-20


@pytest.mark.parametrize("bound", [None, 5.0])
def test_a_control_without_a_cost_cancels_a_source(bound):
    plate = Rod(pdeopt.unit_square(6))
    source = fem.Function(plate.u.function_space)
    source.interpolate(lambda x: np.sin(5 * x[0]) + np.cos(4 * x[1]))
    optimum = plate.optimum(
        objective=plate.y**2 * plate.dx,
        equation=(plate.diffusion - (plate.u + source) * plate.v) * plate.dx,
        constraints=[Bounds(plate.u, -bound, bound)] if bound else [],
    )
    assert optimum < 1e-16


def test_a_loose_tolerance_does_not_accept_a_membrane_that_has_run_away():
    plate = Rod(domain := pdeopt.unit_square(6))
    y = plate.y
    energy = (inner(grad(y), grad(y)) / 2 + 8 * y) * plate.dx
    problem = Problem(domain, state=y, objective=energy, constraints=[Bounds(y, lower=-0.2)])
    assert pdeopt.solve(problem, tolerance=1e-3).objective == pytest.approx(-1.6, rel=1e-3)


def test_huge_multipliers_excuse_no_gradient_elsewhere():
    """Only zero is feasible inside, and an insulating inclusion makes the adjoint 1e7."""
    plate = Rod(pdeopt.unit_square(6))
    inside = ufl.And(abs(plate.x[0] - 0.5) < 1 / 6, abs(plate.x[1] - 0.5) < 1 / 6)
    conductivity = ufl.conditional(inside, 1e-6, 1.0)
    problem = plate.problem(
        objective=((plate.y - 1) ** 2 + 1e-5 * plate.u**2) * plate.dx,
        equation=(conductivity * plate.diffusion - plate.u * plate.v) * plate.dx,
        constraints=[Bounds(plate.u, lower=0.0), Bounds(plate.y, upper=0.0)],
    )
    try:
        result = pdeopt.solve(problem)
    except pdeopt.ConvergenceError as error:
        result = error.result
    assert not result.converged or result.objective == pytest.approx(1.0, rel=1e-6)
