"""Obstacle problems, and the least-squares method on problems with a mesh."""

import gc

import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from ufl import grad, inner

import pdeopt
from pdeopt.linalg.inverses.factors import Factors
from problems import obstacle
from testbed import published
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank, owned, total
from tests.cases import CASES
from tests.helpers import COMM, distance, highest, integrate, l2_error, unknowns
from tests.marks import COSTLY, costly

METHODS = ["active-set", "least-squares"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("twist", "optimum"),
    [
        (5, -0.41838678),
        pytest.param(10, -1.20440506, marks=COSTLY),
        pytest.param(20, -2.85066847, marks=COSTLY),
    ],
)
def test_torsion(twist, optimum, method):
    result = pdeopt.solve(obstacle.build(pdeopt.unit_square(99), "torsion", twist), method=method)
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    assert (result.control, result.adjoint) == (None, None)


@pytest.mark.parametrize("method", METHODS)
def test_bratu_with_contact(method):
    domain = pdeopt.unit_square(76)
    result = pdeopt.solve(obstacle.build(domain, "bratu-contact"), method=method)
    assert integrate(result.state * domain.dx) == pytest.approx(0.56567101, abs=1e-8)
    assert total(owned(result.multiplier(0)) > 0) == 697
    assert np.isnan(result.objective)


def test_sphere_converges_at_second_order_in_few_steps():
    result = pdeopt.solve_nested(
        obstacle.build, pdeopt.unit_square(16), 4, linear_solver="multigrid"
    )
    errors = []
    for level in [*result.levels[1:], result]:
        domain = pdeopt.Domain(level.state.function_space.mesh)
        errors.append(
            l2_error(
                level.state, obstacle.sphere_solution(ufl.SpatialCoordinate(domain.mesh)), domain
            )
        )
        assert level.iterations <= 5
        assert level.linear_iterations <= 20
    assert np.log2(errors[0] / errors[-1]) / 3 == pytest.approx(2, abs=0.1)


def membrane(domain, constraints, **forms):
    y, _, v, x = unknowns(domain)
    forms = {name: make(y, v, x) for name, make in forms.items()}
    return pdeopt.Problem(
        domain, state=y, bcs=[pdeopt.Dirichlet(y, 0.0)], constraints=constraints(y), **forms
    )


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(
    "options", [{}, {"linear_solver": "multigrid"}, {"method": "least-squares"}], ids=str
)
def test_a_gradient_bound_gives_the_torsion_of_a_rod(options):
    """With |y'| ≤ 1 and the load 4, the ends yield up to x = ¼, and the energy is -7/12."""
    cells = 64
    domain = pdeopt.unit_interval(cells)
    problem = membrane(
        domain,
        lambda y: [pdeopt.NormBound(grad(y), 1.0)],
        objective=lambda y, v, x: (inner(grad(y), grad(y)) / 2 - 4 * y) * domain.dx,
    )
    exact = -7 / 12 + 1 / (3 * cells**2)  # Interpolating the elastic half costs h²/3.
    assert pdeopt.solve(problem, **options).objective == pytest.approx(exact, rel=1e-6)


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize(
    "options",
    [{"linear_solver": "direct"}, {"linear_solver": "multigrid"}, {"method": "least-squares"}],
    ids=str,
)
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_manufactured_inequality_with_convection(is_nonlinear, options):
    """The load is made from the discrete operator, a solution and a contact force."""
    domain = pdeopt.unit_square(16)
    y, exact, v, _ = unknowns(domain)
    force = exact.copy()
    exact.interpolate(lambda x: np.maximum(np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]), 0))
    force.interpolate(lambda x: np.maximum(x[0] - 0.6, 0))

    def operator(w):
        return (
            inner(grad(w), grad(v)) + (8 * w.dx(0) + (w**3 if is_nonlinear else 0)) * v
        ) * domain.dx

    equation = operator(y) - operator(exact) + force * v * domain.lumped_dx
    bcs, constraints = [pdeopt.Dirichlet(y, 0.0)], [pdeopt.Bounds(y, lower=0.0)]
    problem = pdeopt.Problem(domain, state=y, equation=equation, bcs=bcs, constraints=constraints)
    assert distance(pdeopt.solve(problem, **options).state, exact) < 1e-8


def test_a_minimal_surface_over_a_tall_obstacle():
    def build(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return membrane(
            domain,
            lambda y: [pdeopt.Bounds(y, lower=0.6 - 8 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))],
            objective=lambda y, v, x: ufl.sqrt(1 + inner(grad(y), grad(y))) * domain.dx,
        )

    results = [pdeopt.solve(build(pdeopt.unit_square(12)), method=method) for method in METHODS]
    assert distance(*(result.state for result in results)) < 1e-7
    assert highest(owned(results[0].multiplier(0))) == 0


def test_an_obstacle_problem_takes_one_form():
    domain = pdeopt.unit_square(2)
    with pytest.raises(pdeopt.ProblemError, match="either an objective or an equation"):
        membrane(
            domain,
            lambda y: [],
            objective=lambda y, v, x: y**2 * domain.dx,
            equation=lambda y, v, x: y * v * domain.dx,
        )


@pytest.mark.parametrize(("example", "nodes"), [("4.1", 50), ("4.2", 50), ("bratu", 100)])
def test_least_squares_takes_no_more_steps_than_printed(example, nodes):
    problem = published.kanzow_petra_problem(example, nodes)
    result = pdeopt.solve(problem, method="least-squares")
    assert result.iterations <= published.KP_ITERATIONS[example][nodes][0]
    if example == "4.1":
        assert result.objective == pytest.approx(0.0419071151, abs=1e-10)
    if example == "bratu":
        assert highest(owned(result.state)) == pytest.approx(0.0698946, abs=1e-7)


@costly
@pytest.mark.parametrize("example", ["4.3", "4.4", "4.5", "4.6"])
def test_least_squares_with_state_bounds(example):
    problem = published.kanzow_petra_problem(example, 15)
    assert pdeopt.solve(problem, method="least-squares").objective == pytest.approx(
        pdeopt.solve(problem).objective, rel=1e-6
    )


@pytest.mark.parametrize(
    "name",
    [
        "consistent_mass",
        "mixed_bounds_with_consistent_mass",
        "five_heaters",
        "shifted_gradient_and_flux_bounds",
    ],
)
def test_least_squares_agrees_with_the_oracle(name):
    expected = on_one_rank(lambda comm: conic_optimum(CASES[name](comm)).objective)
    result = pdeopt.solve(CASES[name](COMM), method="least-squares")
    assert result.objective == pytest.approx(expected, rel=1e-6 if "gradient" in name else 1e-8)


@pytest.mark.parametrize("quartic", [0.0, 15.0])
def test_an_energy_that_is_not_convex_is_not_left_at_its_saddle(quartic):
    """The reaction outweighs the first eigenvalue 2π², so a multiple of sin πx sin πy lowers it."""
    domain = pdeopt.unit_square(12)
    problem = membrane(
        domain,
        lambda y: [pdeopt.Bounds(y, -1.0, 1.0)],
        objective=lambda y, v, x: (
            (inner(grad(y), grad(y)) / 2 - 15 * y**2 + quartic * y**4) * domain.dx
        ),
    )
    optimum = pdeopt.solve(problem).objective
    problem.state.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / 2)
    assert optimum < integrate(problem.objective) < 0


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_stiff_boundary_penalty_hides_nothing(solver):
    domain = pdeopt.unit_square(16)
    y = unknowns(domain)[0]
    energy, floor = (inner(grad(y), grad(y)) / 2 + 8 * y) * domain.dx, [pdeopt.Bounds(y, lower=0.5)]
    weak = pdeopt.Problem(
        domain, state=y, objective=energy + 1e12 * (y - 1) ** 2 * domain.ds, constraints=floor
    )
    strong = pdeopt.Problem(
        domain, state=y, objective=energy, bcs=[pdeopt.Dirichlet(y, 1.0)], constraints=floor
    )
    assert (
        distance(pdeopt.solve(weak, linear_solver=solver).state, pdeopt.solve(strong).state) < 1e-8
    )


def test_least_squares_lets_go_of_its_factorizations():
    """Each holds communicators, of which MPICH has only 2048."""

    def alive():
        gc.collect()
        PETSc.garbage_cleanup(problem.domain.mesh.comm)
        return sum(type(thing) is Factors for thing in gc.get_objects())

    problem = published.kanzow_petra_problem("4.1", 15)
    before = alive()
    pdeopt.solve(problem, method="least-squares")
    assert alive() <= before
