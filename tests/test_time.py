"""Problems in time: their optima, their derivatives and their orders."""

from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse import csr_array
from ufl import grad, inner

import pdeopt
from benchmarks.time import heat
from benchmarks.time.__main__ import CASES as HEAT
from pdeopt import Bounds, Dirichlet, Problem, Time
from pdeopt.discretization.forms.compiling import Compiler
from pdeopt.linalg.space_time import choice, matrix, products, stepping
from pdeopt.linalg.sparse import Sparse
from problems import initial_state, tempering
from tests import time_cases
from tests.helpers import COMM, distance, highest, integrate, owned, points_of, unknowns
from tests.time_cases import CASES, optimum, stated

EULER, TRAPEZOIDAL = SCHEMES = ("implicit-euler", "crank-nicolson")
QUICK = {
    EULER: ["control bounds", "state bound", "gradient bound", "sparsity", "integrals", "number"],
    TRAPEZOIDAL: ["mixed bound", "rate bound", "initial state", "nonlinear", "boundary value"],
}


def marked(is_quick, *arguments):
    return pytest.param(*arguments, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "scheme"), [marked(n in QUICK[s], n, s) for n in CASES for s in SCHEMES]
)
def test_the_optimum_is_that_of_the_space_time_program(name, scheme):
    case = CASES[name]
    result = pdeopt.solve(stated(case, scheme))
    assert result.objective == pytest.approx(optimum(case, scheme), rel=case.tolerance)
    for constraint in result.problem.constraints:
        sets = result.active_sets(constraint)
        assert any(s if isinstance(s, bool) else highest(owned(s)) for s in sets)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        marked(True, "state bound", "multigrid"),
        marked(True, "number", "reduced"),
        *(marked(False, n, "multigrid") for n in ("mixed bound", "integrals", "flux", "nonlinear")),
        marked(False, "boundary value", "multigrid"),
        marked(False, "steady", "reduced"),
    ],
)
def test_the_solvers_for_large_problems_find_it_too(name, method, monkeypatch):
    monkeypatch.setattr(choice, "_COARSEST", 10)
    monkeypatch.setattr(matrix, "_SMALL", 0)
    case = CASES[name]
    problem = stated(case, EULER, pdeopt.unit_square(time_cases.CELLS // 2).refine())
    result = pdeopt.solve(problem, linear_solver="multigrid")
    assert result.objective == pytest.approx(optimum(case, EULER), rel=case.tolerance)
    assert {step.linear_solver for step in result.history} == {method}


@pytest.mark.parametrize("shape", [(30, 30), (30, 7), (1, 30)])
def test_steps_that_share_a_block_are_multiplied_in_batches(shape, monkeypatch):
    """Rank 0 alone has the single row. The last step has no block, and the first only one."""
    monkeypatch.setattr(matrix, "_SMALL", 0)
    monkeypatch.setattr(products, "_BATCH", 8 * shape[0])
    random, steps = np.random.default_rng(COMM.rank), 23
    height, width = shape[0] * (shape[0] > 1 or COMM.rank == 0), shape[1]
    entries = random.random((2, height, width * COMM.size))
    first, second = (Sparse.from_rows(COMM, csr_array(own), width) for own in entries)
    blocks = {(k, k): first if k < 13 else second for k in range(steps - 1)}
    blocks |= {(k, k - 1): second for k in range(1, steps - 1)}
    whole = matrix.SpaceTime(COMM, blocks, (steps, steps), (height, width))
    x, expected = random.random((steps, width)), np.zeros((steps, height))
    everywhere = np.hstack(COMM.allgather(x))
    for (i, j), block in blocks.items():
        expected[i] += entries[int(block is second)] @ everywhere[j]
    found = whole @ x.ravel()
    assert found == pytest.approx(expected.ravel())
    whole.add_product(x.ravel(), found)
    assert found == pytest.approx(2 * expected.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["cheap", "state"])
def test_the_cycles_of_a_newton_step_do_not_grow_with_the_steps(case):
    cycles = []
    for steps in (10, 100):
        build = partial(heat.build, steps=steps, **HEAT[case])
        result = pdeopt.solve_nested(build, pdeopt.unit_square(8), 1)
        assert {step.linear_solver for step in result.history} == {"multigrid"}
        cycles.append(result.linear_iterations / result.iterations)
    assert cycles[1] <= 1.25 * cycles[0] <= 10


def test_the_cycle_serves_where_a_wind_outweighs_diffusion():
    """State and source are linear in space and time, so that the mesh holds them exactly."""
    domain = pdeopt.unit_square(4).refine().refine()
    y, u, v, x = unknowns(domain)
    time, wind = Time(domain, 1.0, 8), 6 * ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    state, source = time.t * x[0], x[0] + time.t * wind[0]
    transport = time.derivative(y) + inner(wind, grad(y))
    problem = Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - state) ** 2 + 1e-3 * (u - source) ** 2) * domain.dx,
        equation=((transport - u) * v + 0.01 * inner(grad(y), grad(v))) * domain.dx,
        bcs=[Dirichlet(y, state)],
    )
    result = pdeopt.solve(problem, linear_solver="multigrid")
    assert {step.linear_solver for step in result.history} == {"multigrid"}
    assert owned(result.state) == pytest.approx(points_of(result.state)[0], abs=1e-7)


@pytest.mark.slow
def test_steps_may_share_their_neighbours_factors(monkeypatch):
    monkeypatch.setitem(stepping._KEPT_UNKNOWNS, 2, 2 * (time_cases.CELLS + 1) ** 2)
    case = CASES["coefficient"]
    assert pdeopt.solve(stated(case, EULER)).objective == pytest.approx(optimum(case, EULER), 1e-8)


@pytest.mark.slow
def test_the_factors_of_many_steps_do_not_use_up_the_communicators():
    """Each state is t, which the source 1 + t³ gives in implicit Euler."""
    domain = pdeopt.unit_interval(4)
    fields, time = [unknowns(domain) for _ in range(4)], Time(domain, 1.0, 130)
    states, u, dx = [own[0] for own in fields], fields[0][1], domain.dx(degree=4)
    problem = Problem(
        domain,
        state=states,
        control=u,
        time=time,
        objective=(sum((y - time.t) ** 2 for y in states) + (u - 1 - time.t**3) ** 2) * dx,
        equation=[
            ((time.derivative(y) + y**3 - u) * v + y.dx(0) * v.dx(0)) * dx for y, _, v, _ in fields
        ],
    )
    for state in pdeopt.solve(problem).state:
        assert owned(state) == pytest.approx(1.0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["control bounds", "initial state", "integrals", "coefficient"])
def test_a_single_step_will_do(name):
    result = pdeopt.solve(stated(CASES[name], TRAPEZOIDAL, steps=1))
    assert result.objective == pytest.approx(optimum(CASES[name], TRAPEZOIDAL, 1), rel=1e-8)


@pytest.mark.parametrize("scheme", [marked(False, EULER), TRAPEZOIDAL])
def test_taylor_remainders_have_orders_two_and_three(scheme):
    check = pdeopt.check_derivatives(stated(CASES["nonlinear"], scheme))
    assert check.gradient_rate == pytest.approx(2, abs=0.1)
    assert check.hessian_rate == pytest.approx(3, abs=0.2)


def manufactured(x, t):
    """y, p = α u with p(1) = 0, and the source and the target that make them optimal."""
    wave, s = ufl.sin(np.pi * x), ufl.variable(t)
    y, p = ufl.cos(4 * s) * wave, ufl.sin(3 * (1 - s)) * wave
    source = ufl.diff(y, s) - 0.1 * y.dx(0).dx(0) - p / 0.5
    return y, p, source, y - ufl.diff(p, s) - 0.1 * p.dx(0).dx(0)


@pytest.mark.parametrize(("scheme", "order"), [marked(False, EULER, 1), (TRAPEZOIDAL, 2)])
def test_a_manufactured_solution_shows_the_order_in_time(scheme, order):
    def build(domain):
        """Cubic elements leave the error to the steps."""
        y, u, v, x = unknowns(domain, ("P", 3), ("P", 3))
        time = Time(domain, 1.0, 8, scheme, refine_by=2)
        *_, source, target = manufactured(x[0], time.t)
        return Problem(
            domain,
            state=y,
            control=u,
            time=time,
            initial=ufl.sin(np.pi * x[0]),
            objective=((y - target) ** 2 + 0.5 * u**2) / 2 * domain.dx,
            equation=((time.derivative(y) - u - source) * v + 0.1 * y.dx(0) * v.dx(0)) * domain.dx,
            bcs=[Dirichlet(y, 0.0)],
        )

    def exact(domain):
        x = ufl.SpatialCoordinate(domain.mesh)[0]
        return {
            "state": lambda t: manufactured(x, t)[0],
            "adjoint": lambda t: manufactured(x, t)[1],
            "control": lambda t: manufactured(x, t)[1] / 0.5,
        }

    study = pdeopt.refinement_study(build, pdeopt.unit_interval(6), 2, exact)
    assert [len(result.times) for result in study.results] == [8, 16, 32]
    for name in ("state", "control", "adjoint"):
        assert study.rows[-1][f"{name}_l2_order"] == pytest.approx(order, abs=0.1)


def heating(domain):
    y, u, v, _ = unknowns(domain)
    time = Time(domain, end=2.0, steps=20)
    return Problem(
        domain,
        state=y,
        control=u,
        time=time,
        objective=((y - 2) ** 2 + 1e-2 * u**2) * domain.dx,
        equation=(time.derivative(y) * v + 1e-2 * inner(grad(y), grad(v)) - u * v) * domain.dx,
        bcs=[Dirichlet(y, 0.0)],
        constraints=[Bounds(u, upper=5.0)],
    )


@pytest.mark.parametrize("refinements", [marked(False, 0), 1])
def test_the_optimum_is_that_of_one_vector_component_for_each_step(refinements):
    result = pdeopt.solve_nested(heating, pdeopt.unit_square(16 >> refinements), refinements)
    assert result.objective == pytest.approx(1.322792158, abs=2e-9)


def test_the_number_of_steps_adds_no_compiling(monkeypatch):
    compiled, original = [], Compiler._jit
    monkeypatch.setattr(Compiler, "_jit", lambda *a: compiled.append(1) or original(*a))
    counts = []
    for steps in (2, 7):
        pdeopt.solve(stated(CASES["control bounds"], EULER, steps=steps))
        counts.append(len(compiled))
        compiled.clear()
    assert counts[0] == counts[1] > 0


def restated(change, scheme=EULER):
    """The case "control bounds" in other words. `change` gives Problem's arguments."""
    domain = pdeopt.unit_square(time_cases.CELLS)
    y, u, v, x = unknowns(domain)
    time, dx = Time(domain, time_cases.END, time_cases.STEPS, scheme), domain.lumped_dx
    parts = {
        "state": y,
        "control": u,
        "objective": ((y - (1 + time.t) * (1 - 2 * x[0] * x[1])) ** 2 + 0.01 * u**2) / 2 * dx,
        "terminal": (y - 1) ** 2 * dx,
        "equation": (time.derivative(y) * v + 0.1 * inner(grad(y), grad(v))) * domain.dx
        - u * v * dx,
        "bcs": [Dirichlet(y, 0.5 * time.t, on="left")],
        "initial": 0.3 * x[0],
        "constraints": [Bounds(u, -0.5, 2 + time.t)],
    }
    parts |= change(time, y, u, v, parts)
    result = pdeopt.solve(Problem(domain, time=time, **parts))
    assert result.objective == pytest.approx(optimum(CASES["control bounds"], scheme), rel=1e-8)
    return result


@pytest.mark.parametrize("scheme", [EULER, marked(False, TRAPEZOIDAL)])
def test_data_may_come_as_one_function_or_number_for_each_step(scheme):
    def change(time, y, u, v, _):
        targets, V = [], y.function_space
        for t in [0.0, *time.times]:
            targets.append(fem.Function(V))
            targets[-1].interpolate(lambda x, t=t: (1 + t) * (1 - 2 * x[0] * x[1]))
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        return {
            "objective": ((y - time.series(targets)) ** 2 + 0.01 * u**2)
            / 2
            * time.domain.lumped_dx,
            "bcs": [fem.dirichletbc(time.series(0.5 * time.times), left, V)],
            "constraints": [Bounds(u, -0.5, time.series(2 + time.times))],
        }

    restated(change, scheme)


@pytest.mark.parametrize("scheme", [marked(False, EULER), TRAPEZOIDAL])
def test_a_second_state_may_have_no_rate(scheme):
    def change(time, y, u, v, parts):
        source, dx = fem.Function(y.function_space), time.domain.lumped_dx
        return {
            "state": [y, source],
            "equation": [
                ufl.replace(parts["equation"], {u: source / 2}),
                (source - 2 * u) * v * dx,
            ],
            "initial": [parts["initial"], 0.0],
        }

    result = restated(change, scheme)
    for (_, source), u in zip(result.states, result.controls, strict=True):
        assert highest(np.abs(owned(source) - 2 * owned(u))) < 1e-8


@pytest.mark.slow
def test_the_equation_may_have_a_trial_function():
    def change(time, y, u, v, _):
        w, domain = ufl.TrialFunction(y.function_space), time.domain
        a = (time.derivative(w) * v + 0.1 * inner(grad(w), grad(v))) * domain.dx
        return {"equation": a == u * v * domain.lumped_dx}

    restated(change)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_coupled_states_agree_with_one_vector(scheme):
    def solved(as_vector):
        domain = pdeopt.unit_square(4)
        y, u, v, x = unknowns(domain, state=("P", 1, (2,)) if as_vector else ("P", 1))
        fields, tests = (y, v) if as_vector else ([y, fem.Function(y.function_space)], [v, v])
        time, (a, b) = Time(domain, 1.0, 6, scheme), fields
        sources = [u + 1 - a * b**2, a * b**2 - b]
        forms = [
            ((time.derivative(w) - f) * q + 0.05 * inner(grad(w), grad(q))) * domain.dx(degree=4)
            for w, f, q in zip(fields, sources, tests, strict=True)
        ]
        problem = Problem(
            domain,
            state=fields,
            control=u,
            time=time,
            initial=1.0,
            objective=((b - 1 - x[0] * time.t) ** 2 + 0.01 * u**2) * domain.dx,
            equation=sum(forms) if as_vector else forms,
            constraints=[Bounds(u, -1.0, 1.0)],
        )
        return pdeopt.solve(problem).objective

    assert solved(False) == pytest.approx(solved(True), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_enclosed_flow_needs_no_pinned_pressure(scheme):
    def solved(is_pinned):
        domain = pdeopt.unit_square(4)
        parts = [
            basix.ufl.element("P", "triangle", 2, shape=(2,)),
            basix.ufl.element("P", "triangle", 1),
        ]
        w, u, test, x = unknowns(domain, ("P", 1, (2,)), basix.ufl.mixed_element(parts))
        (y, p), (v, q), time = ufl.split(w), ufl.split(test), Time(domain, 1.0, 4, scheme)
        swirl = time.t * ufl.as_vector([0.5 - x[1], x[0] - 0.5])
        momentum = inner(time.derivative(y) - u, v) + 0.1 * inner(grad(y), grad(v))
        pin = [Dirichlet(p, 0.0, on=lambda x: x[0] + x[1] < 1e-9)] * is_pinned
        problem = Problem(
            domain,
            state=w,
            control=u,
            time=time,
            objective=(inner(y - swirl, y - swirl) + 1e-3 * inner(u, u)) * domain.dx,
            equation=(momentum - p * ufl.div(v) - q * ufl.div(y)) * domain.dx,
            bcs=[Dirichlet(y, 0.0), *pin],
            constraints=[Bounds(u, -1.0, 1.0)],
        )
        return pdeopt.solve(problem)

    result = solved(False)
    assert result.objective == pytest.approx(solved(True).objective, rel=1e-8)
    assert abs(integrate(result.states[1][2] * result.problem.domain.dx)) < 1e-12


@pytest.mark.slow
def test_a_front_is_followed_from_a_start_that_defeats_newton_on_all_steps():
    """Without diffusion, the logistic equation for the rate u = 20 is known step by step."""
    domain = pdeopt.unit_interval(4)
    y, u, v, _ = unknowns(domain)
    time, expected = Time(domain, 1.0, 40), [1e-3]
    for _ in time.times:
        expected.append(np.sqrt(0.25 + 2 * expected[-1]) - 0.5)
    problem = Problem(
        domain,
        state=y,
        control=u,
        time=time,
        initial=expected[0],
        objective=((y - time.series(expected)) ** 2 + (u - 20) ** 2) * domain.dx,
        equation=(time.derivative(y) - u * y * (1 - y)) * v * domain.dx,
    )
    u.x.array[:] = 19.0
    result = pdeopt.solve(problem)
    found = [highest(owned(state)) for state in result.states]
    assert found == pytest.approx(expected[1:], rel=1e-8)


@pytest.mark.slow
def test_the_tempered_part_stays_within_its_limit_and_uses_it():
    result = pdeopt.solve(tempering.build(tempering.default_domain()))
    steepness = fem.Function(fem.functionspace(result.problem.domain.mesh, ("DG", 0)))
    T, largest = result.problem.state, []
    formula = fem.Expression(ufl.sqrt(inner(grad(T), grad(T))), np.array([[1 / 3, 1 / 3]]))
    for state in result.states:
        T.x.array[:] = state.x.array
        steepness.interpolate(formula)
        largest.append(highest(owned(steepness)))
    assert largest[:5] == pytest.approx([600.0] * 5, rel=1e-6)
    assert max(largest) < 600 * (1 + 1e-6)


@pytest.mark.slow
def test_the_recovered_initial_state_is_near_the_true_one():
    found = pdeopt.solve_nested(initial_state.build, pdeopt.unit_square(16), 1).control
    true = found.copy()
    true.x.array[: len(owned(true))] = initial_state.concentration(points_of(true).T, 0.0)
    assert distance(found, true) < 0.25
