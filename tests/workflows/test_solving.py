"""What the options do, and what a result holds."""

import json
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

import pdeopt
from pdeopt import Bounds, NormBound
from pdeopt.solvers.active_set.globalization import Watchdog
from pdeopt.solvers.failures import Stalled
from problems import control_constraints, plate_heating, stokes_control
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank, owned, total
from tests.cases import CASES
from tests.helpers import COMM, distance, highest, integrate, points_of, poisson, with_cell_tags

pytestmark = pytest.mark.two_ranks


def capped(y, u, x):
    return [Bounds(u, -20.0, 5.0)]


def test_solution_and_multiplier_satisfy_the_optimality_system():
    problem = poisson(pdeopt.unit_square(12), capped)
    result = pdeopt.solve(problem)
    u, p, multiplier = (
        owned(f)
        for f in (result.control, result.adjoint, result.multiplier(problem.constraints[0]))
    )
    assert highest(np.abs(u - np.clip(p / 1e-4, -20, 5))) < 1e-9
    assert highest(np.abs(multiplier - (p - 1e-4 * u))) < 1e-13
    assert total(owned(result.active_set(0)) != np.isin(u, (-20, 5))) == 0

    residual = fem.assemble_vector(fem.form(problem.adjoint_equation))
    residual.scatter_reverse(la.InsertMode.add)
    x = points_of(result.state)[:2]
    assert (
        highest(np.abs(residual.array[: len(u)][np.all((x > 1e-9) & (x < 1 - 1e-9), axis=0)]))
        < 1e-14
    )


@pytest.mark.parametrize(
    "constraint",
    [
        lambda y, u, bound: Bounds(y, upper=0.1 * bound),
        lambda y, u, bound: Bounds(0.01 * u + y, upper=0.1 * bound),
        lambda y, u, bound: Bounds(-0.02 * u, upper=0.1 * bound),
        lambda y, u, bound: NormBound(0.1 * ufl.grad(y), upper=0.1 * bound),
    ],
    ids=["state", "mixed", "control", "gradient"],
)
def test_a_multiplier_is_the_price_of_its_bound(constraint):
    domain = pdeopt.unit_square(10)
    bound = fem.Constant(domain.mesh, 1.0)
    problem = poisson(domain, lambda y, u, x: [constraint(y, u, bound)])
    price = 0.1 * integrate(pdeopt.solve(problem, tolerance=1e-10).multiplier(0) * domain.lumped_dx)
    optima = []
    for bound.value in (1 - 1e-4, 1 + 1e-4):
        optima.append(pdeopt.solve(problem, tolerance=1e-10).objective)
    assert (optima[0] - optima[1]) / 2e-4 == pytest.approx(price, rel=1e-4)


def test_a_bound_on_a_derivative_holds_in_every_cell():
    domain = pdeopt.unit_square(8)
    problem = poisson(domain, lambda y, u, x: [Bounds(y.dx(0), upper=0.5)])
    pdeopt.solve(problem)
    slope = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    slope.interpolate(
        fem.Expression(problem.state.dx(0), slope.function_space.element.interpolation_points)
    )
    assert highest(owned(slope)) == pytest.approx(0.5, rel=1e-6)


def test_the_quadrature_is_that_of_the_form_as_written():
    """The guessed degree of this objective is higher than that of its gradient."""
    domain = pdeopt.unit_square(3)

    def objective(y, u, v, x):
        return ((y - ufl.sin(20 * x[0])) ** 2 + 1e-4 * u**2) * domain.dx

    def with_degree_six(y, u, v, x):
        return ((y - ufl.sin(20 * x[0])) ** 2 + 1e-4 * u**2) * domain.dx(degree=6)

    guessed, given = (
        pdeopt.solve(poisson(domain, objective=o)) for o in (objective, with_degree_six)
    )
    assert distance(guessed.control, given.control) < 1e-10


def from_a_lonely_corner(cells):
    """The distances in x and y from the square's corner that is farthest from some rank."""
    nodes = pdeopt.unit_square(cells).mesh.geometry.x[:, :2]
    corners = [(0, 0), (1, 0), (0, 1), (1, 1)]
    gaps = [highest(np.abs(nodes - corner).sum(axis=1).min()) for corner in corners]
    corner = corners[np.argmax(gaps)]
    return lambda x: np.abs(x[:2].T - corner)


@pytest.mark.three_ranks
def test_ranks_without_an_active_dof():
    gaps = from_a_lonely_corner(16)

    def in_one_corner(y, u, x):
        return [Bounds(u, lower=50.0, on=lambda x: gaps(x).max(axis=1) < 0.2)]

    def build(comm):
        return poisson(pdeopt.unit_square(16, comm=comm), in_one_corner)

    result = pdeopt.solve(build(COMM))
    assert result.objective == pytest.approx(
        on_one_rank(lambda comm: conic_optimum(build(comm)).objective), rel=1e-8
    )
    counts = COMM.allgather(owned(result.active_set(0)).sum())
    assert max(counts) > 0
    assert COMM.size == 1 or min(counts) == 0


@pytest.mark.three_ranks
@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_ranks_without_a_control_dof(solver):
    gaps = from_a_lonely_corner(12)

    def build(comm):
        square = pdeopt.unit_square(12, comm=comm)
        domain = with_cell_tags(square, lambda x: gaps(x).sum(axis=1) < 0.3)
        corner = domain.lumped_dx("inner")
        return poisson(
            domain,
            lambda y, u, x: [Bounds(u, upper=30.0)],
            objective=lambda y, u, v, x: (y - 1) ** 2 * domain.dx + 1e-5 * u**2 * corner,
            equation=lambda y, u, v, x: (
                ufl.inner(ufl.grad(y), ufl.grad(v)) * domain.dx - u * v * corner
            ),
        )

    result = pdeopt.solve(build(COMM), linear_solver=solver)
    assert result.objective == pytest.approx(
        on_one_rank(lambda comm: conic_optimum(build(comm)).objective), rel=1e-8
    )
    assert COMM.size == 1 or not all(COMM.allgather(owned(result.control).any()))


@pytest.mark.three_ranks
def test_fewer_cells_than_ranks():
    def build(comm):
        return poisson(
            pdeopt.unit_square(1, comm=comm),
            capped,
            bcs=lambda y, u, v, x: [pdeopt.Dirichlet(y, 0.0, on=1)],
        )

    expected = on_one_rank(lambda comm: conic_optimum(build(comm)).objective)
    assert pdeopt.solve(build(COMM)).objective == pytest.approx(expected, rel=1e-8)


def test_algebraic_multigrid_on_an_unstructured_mesh():
    fine = plate_heating.default_domain().refine()
    names = {"heaters": (2, 1), "sensor": (2, 2), "plate": (2, 3), "bolts": (1, 1), "rim": (1, 2)}
    problem = plate_heating.build(pdeopt.Domain(fine.mesh, fine.cell_tags, fine.facet_tags, names))
    direct, iterative = (
        pdeopt.solve(problem, linear_solver=name) for name in ("direct", "multigrid")
    )
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-8)
    assert distance(iterative.control, direct.control) < 1e-6 * 90
    assert iterative.linear_iterations < 12 * iterative.iterations


def test_auto_recovers_from_a_failing_krylov_method():
    problem = control_constraints.build(pdeopt.unit_square(120))
    crippled = {"pc_type": "none", "ksp_max_it": 2}
    result = pdeopt.solve(problem, petsc_options=crippled)
    assert result.history[-1].linear_solver == "direct"
    assert result.objective == pytest.approx(pdeopt.solve(problem).objective, rel=1e-8)
    with pytest.raises(pdeopt.ConvergenceError, match="did not converge in 2 iterations"):
        pdeopt.solve(problem, linear_solver="multigrid", petsc_options=crippled)
    assert not PETSc.Options().hasName("pdeopt_pc_type")


def cycling(comm):
    return poisson(
        pdeopt.unit_square(12, comm=comm), lambda y, u, x: [Bounds(u, -30.0, 30.0)], alpha=1e-7
    )


def test_the_default_succeeds_where_the_plain_method_cycles():
    with pytest.raises(pdeopt.ConvergenceError):
        pdeopt.solve(cycling(COMM), globalization="none", max_iterations=60)
    expected = on_one_rank(lambda comm: conic_optimum(cycling(comm)).objective)
    assert pdeopt.solve(cycling(COMM)).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "name", ["consistent_mass", "lavrentiev", "shifted_gradient_and_flux_bounds"]
)
def test_the_central_path_alone(name, monkeypatch):
    expected = on_one_rank(lambda comm: conic_optimum(CASES[name](comm)).objective)

    def give_up(*_):
        raise Stalled

    monkeypatch.setattr(Watchdog, "advance", give_up)
    result = pdeopt.solve(CASES[name](COMM))
    assert result.history[-1].phase == "interior-point"
    assert result.objective == pytest.approx(expected, rel=1e-6 if "gradient" in name else 1e-8)


def test_a_good_start_does_not_tighten_the_central_path(monkeypatch):
    build = CASES["shifted_gradient_and_flux_bounds"]
    expected = on_one_rank(lambda comm: conic_optimum(build(comm)).objective)
    problem = build(COMM)
    near = pdeopt.solve(problem, tolerance=1e-3)

    def give_up(*_):
        raise Stalled

    monkeypatch.setattr(Watchdog, "advance", give_up)
    warm = pdeopt.solve(problem, start=near)
    assert warm.history[-1].phase == "interior-point"
    assert warm.objective == pytest.approx(expected, rel=1e-6)


def test_the_ascent_safeguard_makes_the_objective_rise():
    """The paper's algorithm stops at a feasible iterate without ascent. Ours goes on."""

    def falls_from_infeasible_iterates(globalization):
        problem = poisson(pdeopt.unit_square(12), lambda y, u, x: [Bounds(u, upper=30.0)], 1e-8)
        steps = pairwise(pdeopt.solve(problem, globalization=globalization).history[:-1])
        return sum(old.violation > 0 and new.objective < old.objective for old, new in steps)

    assert falls_from_infeasible_iterates("none") > 0
    assert falls_from_infeasible_iterates("ascent") == 0


def test_warm_start_and_untouched_results():
    domain = pdeopt.unit_square(12)
    problem = poisson(domain, capped)
    first = pdeopt.solve(problem)
    assert distance(first.control, problem.control) == 0
    assert pdeopt.solve(problem, start=first).iterations == 0
    assert pdeopt.solve(problem, start="current").iterations == 0
    before = owned(first.control)
    problem.constraints = ()
    pdeopt.solve(problem)
    assert np.array_equal(owned(first.control), before)
    with pytest.raises(pdeopt.ProblemError, match="another mesh"):
        pdeopt.solve(poisson(pdeopt.unit_square(12)), start=first)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("level", [0.0, 300.0])
def test_a_target_that_is_met_without_control(level, solver):
    domain = pdeopt.unit_square(48)
    constant = fem.Constant(domain.mesh, level)
    problem = poisson(
        domain,
        capped,
        objective=lambda y, u, v, x: ((y - constant) ** 2 + 1e-4 * u**2) * domain.lumped_dx,
        bcs=lambda y, u, v, x: [pdeopt.Dirichlet(y, constant)],
    )
    assert pdeopt.solve(problem, linear_solver=solver).objective == pytest.approx(0, abs=1e-16)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda y, u, x: [Bounds(y, 0.0, 0.0)],
        lambda y, u, x: [NormBound(ufl.grad(y), 0.0)],
        lambda y, u, x: [Bounds(y.dx(i), lower=0.0) for i in range(2)],
    ],
)
def test_a_state_that_is_held_at_zero(constraints):
    """No feasible point is interior."""
    problem = poisson(pdeopt.unit_square(8), constraints)
    at_zero = integrate(problem.objective)
    result = pdeopt.solve(problem, max_iterations=50)
    assert result.objective == pytest.approx(at_zero, rel=1e-6)


def test_an_integral_with_the_factor_zero_constrains_nothing():
    domain = pdeopt.unit_square(8)
    zero = fem.Constant(domain.mesh, 0.0)
    void = poisson(domain, lambda y, u, x: [pdeopt.IntegralBounds(zero * u * domain.dx, upper=1.0)])
    assert pdeopt.solve(void).objective == pytest.approx(pdeopt.solve(poisson(domain)).objective)


def test_a_norm_bound_on_a_boundary_control():
    problem = CASES["elasticity"](COMM)
    problem.constraints = (NormBound(problem.control, 0.1),)
    loads = owned(pdeopt.solve(problem).control).reshape(-1, 2)
    assert highest(np.linalg.norm(loads, axis=1)) == pytest.approx(0.1, rel=1e-8)


def test_boundary_values_may_touch_a_bound_but_for_rounding():
    def bcs(y, u, v, x):
        return [pdeopt.Dirichlet(y, -ufl.cos(ufl.pi * (x[0] + 0.5)))]

    problem = poisson(pdeopt.unit_square(6), lambda y, u, x: [Bounds(y, lower=0.0)], bcs=bcs)
    assert pdeopt.solve(problem).violation < 1e-6


def test_an_unconstrained_start_that_is_zero():
    def objective(y, u, v, x):
        return (y**2 + u**2) * ufl.dx

    problem = poisson(
        pdeopt.unit_square(6), lambda y, u, x: [Bounds(u, lower=1.0)], objective=objective
    )
    assert highest(owned(pdeopt.solve(problem, start="unconstrained").control)) == 1


def test_saved_files(shared_path):
    result = pdeopt.solve_nested(lambda domain: poisson(domain, capped), pdeopt.unit_square(4), 1)
    result.save(shared_path / "new", parameters={"size": np.float64(2), "name": "a<b"})
    summary = json.loads((shared_path / "new" / "summary.json").read_text())
    assert (summary["format_version"], summary["converged"]) == (1, True)
    assert summary["objective"] == result.objective
    assert summary["sizes"]["state_dofs"] == 81
    assert summary["parameters"] == {"size": 2.0, "name": "a<b"}
    assert len(summary["levels"]) == 1
    names = {
        a.get("Name")
        for a in ElementTree.parse(shared_path / "new" / "fields.xdmf").iter("Attribute")
    }
    assert names == {"state", "control", "adjoint", "multiplier_0", "active_set_0"}


def test_dirichlet_conditions_on_components_of_a_mixed_state():
    problem = stokes_control.build(pdeopt.unit_square(4))
    result = pdeopt.solve(problem)
    velocity, _ = ufl.split(result.state)
    ds = problem.domain.ds
    assert integrate(velocity[0] * ds("top")) == pytest.approx(16 / 30, rel=1e-2)
    assert integrate(velocity[1] ** 2 * ds + velocity[0] ** 2 * ds([1, 2, 3])) < 1e-28
