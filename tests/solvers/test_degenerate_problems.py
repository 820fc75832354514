"""Problems that are nearly singular, have no cost, or start where a gradient vanishes.

Unless a test says otherwise, its value comes from hand-written matrices with SciPy or Clarabel.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet, IntegralBounds, Measurements, Problem
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import COMM
from tests.marks import costly
from tests.rods import Rod


def insulated(rod, reaction, conductivity=1.0):
    y, u, v = rod.y, rod.u, rod.v
    return rod.optimum(
        objective=((y - rod.x[0]) ** 2 + 1e-2 * u**2) * rod.dx,
        equation=(conductivity * rod.diffusion + (rod.constant(reaction) * y - u) * v) * rod.dx,
        bcs=[],
        constraints=[Bounds(u, -1.0, 1.0)],
    )


@pytest.mark.parametrize("reaction", [1e-7, 1e-9, 1e-11, 0.0])
def test_a_nearly_insulated_rod(reaction):
    # The reaction itself changes the optimum by less than its own size.
    assert insulated(Rod(), reaction) == pytest.approx(
        0.0488935739, rel=1e-8, abs=abs(reaction - 1e-7)
    )


def test_a_nearly_insulated_rod_with_a_nonlinear_conductivity():
    rods = [Rod() for _ in range(3)]
    none, weak, strong = (
        insulated(rod, reaction, 1 + rod.y**2)
        for rod, reaction in zip(rods, (0.0, 1e-4, 1e-3), strict=True)
    )
    assert weak == pytest.approx(none + (strong - none) / 10, abs=5e-7)


def test_an_insulated_plate_whose_conductivity_depends_on_its_temperature():
    plate = Rod(pdeopt.unit_square(4))
    y, u, v = plate.y, plate.u, plate.v
    optimum = plate.optimum(
        objective=((y - 3 * plate.x[0]) ** 2 + 1e-4 * u**2) * plate.dx,
        equation=((1 + y * y / 4) * plate.diffusion - (0.5 + u) * v) * plate.dx,
        bcs=[],
        constraints=[Bounds(u, -3.0, 3.0)],
    )
    assert 0.5 < optimum < 0.511


@pytest.mark.parametrize("is_pointwise", [False, True])
def test_a_bound_where_the_state_has_decayed_by_nine_orders(is_pointwise):
    rod = Rod(domain := pdeopt.unit_interval(32))
    y, v, flux = rod.y, rod.v, rod.constant(0.0)
    at_end = IntegralBounds(y * domain.ds("right"), 1.0)
    optimum = rod.optimum(
        control=flux,
        objective=flux**2 * rod.dx,
        equation=(rod.diffusion + 400 * y * v) * rod.dx - flux * v * domain.ds("left"),
        bcs=[],
        constraints=[Bounds(y, lower=1.0, on=[(1.0,)]) if is_pointwise else at_end],
    )
    assert optimum == pytest.approx(4.802213465e19, rel=1e-6)


def test_a_gradient_on_the_boundary_contains_the_dof_beside_it():
    rod = Rod()
    y, u, v, right = rod.y, rod.u, rod.v, rod.domain.ds("right")
    optimum = rod.optimum(
        objective=(y - rod.x[0]) ** 2 * rod.dx + 0.1 * (u**2 + dot(grad(u), grad(u))) * right,
        equation=rod.diffusion * rod.dx - u * v * right,
        bcs=[Dirichlet(y, 0.0, on="left")],
    )
    # That dof makes the gradient vanish. Then y = u x, and (u - 1)²/3 + u²/10 has this minimum.
    assert optimum == pytest.approx(1 / 13, rel=1e-8)


@costly
@pytest.mark.parametrize("degree", [1, 2])
def test_a_whole_gradient_on_a_side_costs_what_its_tangential_part_does(degree):
    def optimum(derivative):
        plate = Rod(pdeopt.unit_square(4))
        u = fem.Function(fem.functionspace(plate.domain.mesh, ("Lagrange", degree)))
        side, slope = plate.domain.ds("right"), derivative(u)
        return plate.optimum(
            control=u,
            objective=(plate.y - plate.x[0] * plate.x[1]) ** 2 * plate.dx
            + 1e-3 * (u**2 + inner(slope, slope)) * side,
            equation=plate.diffusion * plate.dx - u * plate.v * side,
            bcs=[Dirichlet(plate.y, 0.0, on="left")],
        )

    assert optimum(grad) == pytest.approx(optimum(lambda u: u.dx(1)), rel=1e-8)


def test_heating_by_a_current_that_starts_at_its_bound():
    rod = Rod()
    current = rod.constant(0.0)
    optimum = rod.optimum(
        control=current,
        objective=((rod.y - 1) ** 2 + 1e-4 * current**2) * rod.dx,
        equation=(rod.diffusion - current**2 * rod.v) * rod.dx,
        constraints=[Bounds(current, 0.0, 5.0)],
    )
    assert optimum == pytest.approx(0.1687568782, rel=1e-8)


def three_numbers(rod, bound):
    """The cost's minors of order two are positive, and its determinant is not."""
    k, cost = rod.constant(np.zeros(3)), rod.constant([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1.0]])
    return rod.optimum(
        control=k,
        objective=((rod.y - 1) ** 2 + dot(k, cost * k)) * rod.dx,
        equation=(rod.diffusion - (k[0] + k[1] + k[2]) * rod.v) * rod.dx,
        constraints=[Bounds(k, -bound, bound)] if bound else [],
    )


def test_a_saddle_of_three_numbers_is_left():
    assert three_numbers(Rod(), 10.0) == pytest.approx(-61.7988, rel=2e-2)
    with pytest.raises(pdeopt.ConvergenceError, match="unbounded"):
        three_numbers(Rod(), None)


def test_a_least_energy_from_zero():
    rod = Rod()
    enough = IntegralBounds(rod.u**2 * rod.dx, lower=100.0)
    assert rod.optimum(constraints=[enough]) == pytest.approx(1.158975835, rel=1e-7)


def test_a_least_energy_from_where_the_objective_is_flat_too():
    rod = Rod()
    k = rod.constant(0.0)
    optimum = rod.optimum(
        control=k,
        objective=(rod.y**2 + k**2) * rod.dx,
        equation=(rod.diffusion + (rod.y - k) * rod.v) * rod.dx,
        bcs=[],
        constraints=[IntegralBounds(k**2 * rod.dx, lower=9.0)],
    )
    assert optimum == pytest.approx(18.0, rel=1e-8)  # Since y = k.


@pytest.mark.parametrize("cells", [3, 4])
def test_a_convex_problem_without_a_cost(cells):
    def problem(comm):
        plate = Rod(pdeopt.unit_square(cells, comm=comm))
        u, x = fem.Function(fem.functionspace(plate.domain.mesh, ("DG", 0))), plate.x
        target = 0.3 + 3 * x[0] * (1 - 0.8 * x[0]) * (1 - 1.5 * x[1])
        return plate.problem(
            control=u,
            objective=(plate.y - target) ** 2 * plate.dx,
            equation=(plate.diffusion - u * plate.v) * plate.dx,
            bcs=[Dirichlet(plate.y, 0.0, on="left")],
            constraints=[Bounds(u, -20.0, 20.0), Bounds(0.05 * u + plate.y, upper=1.5)],
        )

    expected = on_one_rank(lambda comm: conic_optimum(problem(comm)).objective)
    assert pdeopt.solve(problem(COMM)).objective == pytest.approx(expected, rel=1e-8)


def test_a_cost_that_arrives_through_another_state_takes_one_step():
    domain = pdeopt.unit_square(16)
    V, x = fem.functionspace(domain.mesh, ("P", 1)), ufl.SpatialCoordinate(domain.mesh)
    y, s, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    time, dx = pdeopt.Time(domain, 2.0, 20), domain.dx
    rate = time.derivative(y) + (0.5 - x[1]) * y.dx(0) + (x[0] - 0.5) * y.dx(1)
    points = np.array([(a, b) for a in (0.25, 0.5, 0.75) for b in (0.25, 0.5, 0.75)])
    problem = Problem(
        domain,
        state=[y, s],
        control=u,
        time=time,
        initial=[u, 0.0],
        terminal=s**2 / 2 * dx,
        measurements=[Measurements(y, points, [points[:, 0]], weights=1e4, times=[2.0])],
        equation=[
            (rate * v + 0.01 * dot(grad(y), grad(v))) * dx,
            (dot(grad(u), grad(v)) + (8 * u - s) * v) * dx,
        ],
    )
    result = pdeopt.solve(problem)
    assert (result.objective, result.iterations) == (pytest.approx(29.368262, rel=1e-7), 1)


def test_the_solution_zero_is_reached_from_another():
    rod = Rod()
    target = rod.constant(1.0)
    problem = rod.problem(
        objective=((rod.y - target) ** 2 + 1e-2 * rod.u**2) * rod.dx,
        constraints=[Bounds(rod.u, -1.0, 3.0), Bounds(rod.y, upper=0.2)],
    )
    start, target.value = pdeopt.solve(problem), 0.0
    assert pdeopt.solve(problem, start=start).objective < 1e-20


@costly
def test_growth_that_cancels_the_rate_over_the_whole_time():
    def optimum(end):
        plate = Rod(pdeopt.unit_square(6))
        y, k, time = plate.y, plate.constant(0.1), pdeopt.Time(plate.domain, end, 8)
        wave = ufl.cos(ufl.pi * plate.x[0])
        return plate.optimum(
            control=k,
            steady=[k],
            time=time,
            initial=1 + wave,
            objective=1e-3 * (k - 0.1) ** 2 * plate.dx,
            terminal=(y - 2.5 - wave) ** 2 * plate.dx,
            equation=((time.derivative(y) - y) * plate.v + k * plate.diffusion) * plate.dx,
            bcs=[],
            constraints=[Bounds(k, 0.01, 1.0)],
        )

    assert optimum(0.999) < optimum(1.0) < optimum(1.001)


def test_a_trajectory_starts_from_the_initial_state():
    rod = Rod(pdeopt.unit_interval(20))
    y, u, time = rod.y, rod.constant(0.0), pdeopt.Time(rod.domain, 1.0, 10)
    optimum = rod.optimum(
        control=u,
        time=time,
        initial=300.0,
        objective=((y - 310) ** 2 + 1e-2 * u**2) * rod.dx,
        equation=((time.derivative(y) - u) * rod.v + 300 / y * rod.diffusion) * rod.dx,
        bcs=[],
    )
    assert optimum == pytest.approx(6.18034, rel=1e-5)  # By a scalar Riccati recursion.


def test_a_descent_whose_cost_is_no_preconditioner():
    """The shape of greatest torsional rigidity: the square has -0.0344, and the disc -0.0398."""
    plate = Rod(pdeopt.unit_square(12))
    move = fem.Function(fem.functionspace(plate.domain.mesh, ("Lagrange", 1, (2,))))
    y, v, dx, F = plate.y, plate.v, plate.dx, ufl.Identity(2) + grad(move)
    area, slopes = ufl.det(F), dot(ufl.inv(F).T * grad(y), ufl.inv(F).T * grad(v))
    problem = plate.problem(
        control=move,
        objective=(-y * area + 1e-4 * (inner(grad(move), grad(move)) + dot(move, move))) * dx,
        equation=(slopes - v) * area * dx,
        constraints=[IntegralBounds(area * dx, upper=1.0)],
    )
    # Free nodes let the mesh degenerate, so only the first steps mean something.
    with pytest.raises(pdeopt.ConvergenceError, match="Raise it") as caught:
        pdeopt.solve(problem, max_iterations=6)
    assert caught.value.result.objective < -0.036


def test_a_lowest_peak_needs_no_place_in_the_equation():
    def problem(comm):
        plate = Rod(pdeopt.unit_square(12, comm=comm))
        peak = plate.constant(0.0)
        return plate.problem(
            control=[plate.u, peak],
            objective=(peak + 1e-2 * (plate.u - 10) ** 2) * plate.dx,
            constraints=[Bounds(plate.y - peak, upper=0.0)],
        )

    result = pdeopt.solve(stated := problem(COMM))
    assert stated.control[1].value == pytest.approx(0.26434, abs=1e-4)
    assert COMM.allreduce(result.state.x.array.max(), max) == pytest.approx(0.26434, abs=1e-4)


def test_an_offset_that_only_the_objective_contains():
    rod = Rod()
    offset = rod.constant(0.0)
    objective = ((rod.y - offset) ** 2 + (offset - 3) ** 2 + rod.u**2) * rod.dx
    equation = (rod.diffusion + (rod.y - rod.u) * rod.v) * rod.dx
    optimum = rod.optimum(control=[rod.u, offset], objective=objective, equation=equation, bcs=[])
    assert (optimum, offset.value) == (pytest.approx(3.0), pytest.approx(2.0))  # With y = u = 1.


def test_a_constant_with_one_conductivity_for_each_zone():
    plate = Rod(domain := pdeopt.unit_square(4))
    y, k, points = plate.y, plate.constant((2.0, 0.5)), [(0.25, 0.5), (0.75, 0.5)]
    conductivity = ufl.conditional(plate.x[0] < 0.5, k[0], k[1])
    same = {
        "state": y,
        "equation": (conductivity * plate.diffusion - plate.v) * plate.dx,
        "bcs": [Dirichlet(y, 0.0)],
    }
    readings = pdeopt.evaluate(pdeopt.solve(Problem(domain, **same)).state, points)
    k.value[:] = 1
    pdeopt.solve(
        Problem(domain, control=k, measurements=[Measurements(y, points, readings)], **same)
    )
    assert k.value == pytest.approx((2, 0.5), rel=1e-6)


@pytest.mark.parametrize("degree", [None, 1, 2])
def test_a_rule_with_one_point_does_not_spoil_the_others(degree):
    plate = Rod(domain := pdeopt.unit_square(2))
    y, k, x = plate.y, plate.constant(0.0), plate.x
    linear = -2 * y * (domain.dx if degree is None else domain.dx(degree=degree))
    optimum = plate.optimum(
        control=k,
        objective=linear + (y**2 + ufl.exp(k) - k) * domain.dx(degree=3),
        equation=(y - x[0] - 0.5 - k) * plate.v * plate.dx,
        bcs=[],
    )
    # With y = x + 1/2 + k, that is (k² - 11/12) + (exp(k) - k), which is least at k = 0.
    assert optimum == pytest.approx(1 / 12, rel=1e-10)
