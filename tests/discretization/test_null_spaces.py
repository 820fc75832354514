"""Equations that leave a constant or a rigid motion free."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner, sym

import pdeopt
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank, owned
from tests.helpers import integrate, unknowns
from tests.marks import COSTLY

pytestmark = [pytest.mark.usefixtures("deep_multigrid"), pytest.mark.two_ranks]


def insulated(domain, seen=lambda y, x: (y - ufl.cos(np.pi * x[0])) ** 2, mean=None):
    y, u, v, x = unknowns(domain)
    return pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=seen(y, x) * domain.dx(degree=4) + 1e-3 * u**2 * domain.ds,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * domain.ds,
        constraints=[] if mean is None else [pdeopt.IntegralBounds(y * domain.dx, mean, mean)],
    )


def slope(y, x):
    return (y.dx(0) - x[1]) ** 2 + y.dx(1) ** 2


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize(
    ("options", "mean"),
    [({"mean": 0.3}, 0.3), ({}, 0.0), ({"seen": slope, "mean": 2.0}, 2.0), ({"seen": slope}, 0.0)],
    ids=["both see the constant", "the objective", "the constraint", "nothing"],
)
def test_an_insulated_plate(options, mean, solver):
    expected = on_one_rank(
        lambda c: conic_optimum(insulated(pdeopt.unit_square(8, comm=c), **options)).objective
    )
    domain = pdeopt.unit_square(4).refine()
    result = pdeopt.solve(insulated(domain, **options), linear_solver=solver)
    assert result.objective == pytest.approx(expected, rel=1e-8)
    assert integrate(result.state * domain.dx) == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize("is_held", [False, True])
def test_a_target_that_needs_no_control(is_held):
    """The state equation has no data, and all its terms vanish."""
    domain = pdeopt.unit_square(4)
    y, u, v, _ = unknowns(domain)
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=u,
        objective=((y - 1) ** 2 + 1e-2 * u**2) * domain.lumped_dx,
        equation=inner(grad(y), grad(v)) * domain.dx - u * v * domain.lumped_dx,
        bcs=[pdeopt.Dirichlet(y, 1.0)] * is_held,
        constraints=[pdeopt.Bounds(u, upper=1.0)],
    )
    result = pdeopt.solve(problem)
    assert result.iterations <= 3
    assert integrate((result.state - 1) ** 2 * domain.dx) < 1e-20


def floating_bar(domain, excess):
    """Pulled at both ends. With no lateral contraction, the strain is the traction."""
    w, _, v, _ = unknowns(domain, state=("Lagrange", 1, (2,)))
    pull = fem.Constant(domain.mesh, 1.0 + excess) * v[0] * domain.ds("right")
    equation = inner(sym(grad(w)), grad(v)) * domain.dx - pull + v[0] * domain.ds("left")
    return pdeopt.Problem(domain, state=w, equation=equation)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_floating_body_neither_moves_nor_turns(solver):
    domain = pdeopt.unit_square(4).refine()
    w = pdeopt.solve(floating_bar(domain, 0.0), linear_solver=solver).state
    x, miss = ufl.SpatialCoordinate(domain.mesh), sym(grad(w)) - ufl.as_matrix([[1, 0], [0, 0]])
    assert integrate(inner(miss, miss) * domain.dx) < 1e-15
    at_vertices = domain.dx(scheme="vertex", degree=1)
    moments = [integrate(part * at_vertices) for part in (*w, x[0] * w[1] - x[1] * w[0])]
    assert moments == pytest.approx([0, 0, 0], abs=1e-9)


def test_a_floating_body_starts_from_its_solution():
    problem = floating_bar(pdeopt.unit_square(4), 0.0)
    assert pdeopt.solve(problem, start=pdeopt.solve(problem)).iterations == 0


def test_the_taylor_test_says_that_it_needs_a_unique_state():
    with pytest.raises(pdeopt.ProblemError, match="one state for each control"):
        pdeopt.check_derivatives(insulated(pdeopt.unit_square(4)))


def test_unbalanced_loads_are_refused():
    with pytest.raises(pdeopt.ProblemError, match="must balance"):
        pdeopt.solve(floating_bar(pdeopt.unit_square(4), 1e-4))


def conductivity_from_fluxes(domain, loads, has_mean):
    """A unit flux along each axis meets the conductivity 3, and potentials of mean 1."""
    k, x = unknowns(domain)[1], ufl.SpatialCoordinate(domain.mesh)
    normal, dx = ufl.FacetNormal(domain.mesh), domain.dx(degree=2)
    states, objective, equations = [], 1e-3 * inner(grad(k), grad(k)) * dx, []
    for axis in range(loads):
        y, _, v, _ = unknowns(domain)
        states.append(y)
        objective += (y - 1 - (x[axis] - 0.5) / 3) ** 2 * dx
        equations.append(ufl.exp(k) * inner(grad(y), grad(v)) * dx - normal[axis] * v * domain.ds)
    means = [pdeopt.IntegralBounds(y * dx, 1.0, 1.0) for y in states if has_mean]
    return pdeopt.Problem(
        domain, state=states, control=k, objective=objective, equation=equations, constraints=means
    )


@pytest.mark.parametrize(
    ("loads", "has_mean"),
    [(1, False), pytest.param(2, False, marks=COSTLY), pytest.param(2, True, marks=COSTLY)],
)
def test_a_conductivity_is_found_from_fluxes_alone(loads, has_mean):
    build = partial(conductivity_from_fluxes, loads=loads, has_mean=has_mean)
    result = pdeopt.solve_nested(build, pdeopt.unit_square(4), 1)
    assert owned(result.control) == pytest.approx(np.log(3), abs=1e-6)


def test_a_density_under_a_drift_is_fixed_by_its_mass():
    """The flux y' + a y vanishes for y = a exp(-a x) / (1 - exp(-a)), which is no constant."""
    domain = pdeopt.unit_interval(200)
    y, _, v, x = unknowns(domain)
    a, dx = fem.Constant(domain.mesh, 0.0), domain.dx(degree=2)
    problem = pdeopt.Problem(
        domain,
        state=y,
        control=a,
        objective=(y - 2 * ufl.exp(-2 * x[0]) / (1 - np.exp(-2))) ** 2 * dx,
        equation=(y.dx(0) + a * y) * v.dx(0) * dx,
        constraints=[pdeopt.IntegralBounds(y * dx, 1.0, 1.0)],
    )
    pdeopt.solve(problem)
    assert float(a) == pytest.approx(2.0, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_controlled", [False, True])
def test_an_insulated_rod_whose_conductivity_grows_with_its_temperature(is_controlled):
    """Kirchhoff's transform y + y³/3 falls along the rod by the flux, which is 2."""
    domain = pdeopt.unit_interval(16)
    y, _, v, _ = unknowns(domain)
    inflow, ds = fem.Constant(domain.mesh, 0.0 if is_controlled else 2.0), domain.ds
    conduction = (1 + y**2) * y.dx(0) * v.dx(0) * domain.dx
    control = {"control": inflow, "objective": (y - 1) ** 2 * ds("left")} if is_controlled else {}
    equation = conduction - inflow * v * ds("left") + 2 * v * ds("right")
    result = pdeopt.solve(pdeopt.Problem(domain, state=y, equation=equation, **control))
    left, right = pdeopt.evaluate(y + y**3 / 3, [(0.0,), (1.0,)])
    assert left - right == pytest.approx(2.0, rel=1e-7)
    assert not is_controlled or result.objective < 1e-14
