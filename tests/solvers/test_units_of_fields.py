"""Fields, numbers and equations that each come in a unit of their own."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet, IntegralBounds, Problem
from tests.helpers import COMM
from tests.marks import costly, costly_among


def furnace(factor):
    """A steel slab in SI units, and a furnace with a limit on its rate."""
    domain, steps, thickness = pdeopt.unit_interval(4), 24, 0.05
    V, dx = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.lumped_dx
    time = pdeopt.Time(domain, 7200.0, steps)
    T, F, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate, factor = fem.Constant(domain.mesh, 0.1), fem.Constant(domain.mesh, factor)
    heat = (4.71e6 * thickness * time.derivative(T) * v + 35 / thickness * T.dx(0) * v.dx(0)) * dx
    heat += (40 * (T - F) + 4.5e-8 * (T**4 - F**4)) * v * domain.ds("right")
    lower = time.series([-np.inf] * (steps - 1) + [1113.0])
    upper = time.series([np.inf] * (steps - 1) + [1133.0])
    return Problem(
        domain,
        state=[T, F],
        control=rate,
        time=time,
        initial=[293.0, 293.0],
        equation=[factor * heat, (time.derivative(F) - rate) * v * dx],
        objective=(((F - 293) / 1e3) ** 2 + 1e-2 * rate**2) * dx,
        constraints=[Bounds(rate, -0.1, 0.25), Bounds(F, upper=1300.0), Bounds(T, lower, upper)],
    )


@costly
@pytest.mark.parametrize("factor", [1.0, 1e-12, 1e12])
def test_a_furnace_schedule(factor):
    by_slsqp = 2211.03
    assert pdeopt.solve(furnace(factor)).objective == pytest.approx(by_slsqp, rel=1e-5)


@costly
def test_a_layout_in_si_units_is_that_without_units():
    def compliance(height, modulus, traction):
        corners, cell = [(0, 0), (2 * height, height)], mesh.CellType.quadrilateral
        domain = pdeopt.Domain(m := mesh.create_rectangle(COMM, corners, (32, 16), cell))
        V, W, Q = (fem.functionspace(m, e) for e in [("P", 1), ("P", 1, (2,)), ("DG", 0)])
        raw, filtered, w = fem.Function(Q), fem.Function(V), fem.Function(W)
        q, v = ufl.TestFunction(V), ufl.TestFunction(W)
        raw.x.array[:] = filtered.x.array[:] = 0.4
        h, E, f = (fem.Constant(m, c) for c in (height, modulus, traction))
        x, dx = ufl.SpatialCoordinate(m) / h, domain.dx(degree=2)
        density = (np.tanh(0.5) + ufl.tanh(filtered - 0.5)) / (2 * np.tanh(0.5))
        load = -ufl.conditional(ufl.And(x[0] > 1.99, abs(x[1] - 0.5) < 0.125), f, 0.0)
        strains = 0.77 * inner(ufl.sym(grad(w)), grad(v)) + 0.33 * ufl.div(w) * ufl.div(v)
        problem = Problem(
            domain,
            state=[w, filtered],
            control=raw,
            objective=load * w[1] * domain.ds(degree=2),
            equation=[
                (1e-6 + density**3) * E * strains * dx - load * v[1] * domain.ds(degree=2),
                ((0.035 * h) ** 2 * dot(grad(filtered), grad(q)) + (filtered - raw) * q) * dx,
            ],
            bcs=[Dirichlet(w, 0.0, on=lambda x: x[0] < 1e-9)],
            constraints=[Bounds(raw, 0.0, 1.0), IntegralBounds(density * dx, upper=0.8 * h**2)],
        )
        return (
            pdeopt.solve(problem, max_iterations=60).objective * modulus / (traction * height) ** 2
        )

    # A layout has many local minima of nearly one value.
    assert compliance(0.1, 70e9, 4e6) == pytest.approx(compliance(1.0, 1.0, 4.0), rel=5e-3)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e-20])
def test_a_modulus_beside_poissons_ratio(unit):
    domain = pdeopt.unit_square(4)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    w, v = fem.Function(V), ufl.TestFunction(V)
    k, load = fem.Constant(domain.mesh, (1e11 * unit, 0.1)), fem.Constant(domain.mesh, 1e8 * unit)
    low, high = (fem.Constant(domain.mesh, b) for b in ((1e10 * unit, 0.0), (1e12 * unit, 0.25)))
    E, nu, strain = k[0], k[1], ufl.sym(grad(w))
    work = E / (1 - nu**2) * ((1 - nu) * inner(strain, grad(v)) + nu * ufl.div(w) * ufl.div(v))
    problem = Problem(
        domain,
        state=w,
        control=k,
        equation=work * domain.dx - load * v[0] * domain.ds("right"),
        bcs=[Dirichlet(w, 0.0, on="left")],
        constraints=[Bounds(k, low, high)],
        measurements=[pdeopt.Measurements(w, [(1.0, 1.0)], [(5e-4, -9e-5)], weights=1e8)],
    )
    by_scipy = 0.0606255949
    assert pdeopt.solve(problem).objective == pytest.approx(by_scipy, rel=1e-8)


def two_species(element, unit, factor, *, is_linear):
    """The second field has this unit, and its equation this factor."""
    domain, P1 = pdeopt.unit_interval(16), basix.ufl.element("Lagrange", "interval", 1)
    both = {
        "mixed": basix.ufl.mixed_element([P1, P1]),
        "vector": basix.ufl.blocked_element(P1, (2,)),
    }
    W = fem.functionspace(domain.mesh, both[element])
    z, u = fem.Function(W), fem.Function(fem.functionspace(domain.mesh, P1))
    (v, q), dx = ufl.TestFunction(W), domain.dx(degree=2)
    unit, factor = fem.Constant(domain.mesh, unit), fem.Constant(domain.mesh, factor)
    a, b = z[0], z[1] / unit
    first = dot(grad(a), grad(v)) - (u + 100) * v
    second = dot(grad(b), grad(q)) + ((b if is_linear else 5 * b**3) - a) * q
    return Problem(
        domain,
        state=z,
        control=u,
        objective=((b - 2) ** 2 + 1e-3 * u**2) * dx,
        equation=(first + factor * second) * dx,
        bcs=[Dirichlet(z, 0.0)],
        constraints=[Bounds(z[1], upper=0.8 * unit)] if is_linear else [],
    )


@pytest.mark.parametrize("element", costly_among(["mixed", "vector"], "vector"))
@pytest.mark.parametrize(
    ("is_linear", "by_scipy_or_clarabel", "tolerance"),
    [(False, 1.9646477556, 1e-8), (True, 3.1035156, 1e-6)],
)
def test_two_fields_of_one_state(element, is_linear, by_scipy_or_clarabel, tolerance):
    units = [(1.0, 1.0), (1e-6, 1e-6), (1e9, 1e9), (1e-12, 1.0), (1e12, 1.0), (1.0, 1e-12)]
    results = [pdeopt.solve(two_species(element, *pair, is_linear=is_linear)) for pair in units]
    for result in results:
        assert result.objective == pytest.approx(by_scipy_or_clarabel, rel=tolerance)
        assert abs(result.iterations - results[0].iterations) <= 2
