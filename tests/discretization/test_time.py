"""Problems in time: their optima, their derivatives and their orders."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet, Problem, Time
from pdeopt.discretization.forms.compiling import Compiler
from problems import initial_state, tempering
from testbed.ranks import owned
from tests import time_cases
from tests.helpers import distance, highest, integrate, points_of, unknowns
from tests.time_cases import CASES, EULER, SCHEMES, TRAPEZOIDAL, marked, optimum, stated

QUICK = {
    EULER: ["control bounds", "state bound", "gradient bound", "sparsity", "integrals", "number"],
    TRAPEZOIDAL: ["mixed bound", "rate bound", "initial state", "nonlinear", "boundary value"],
}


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
    for steps in (3, 2, 7):  # The first solve may find the forms compiled by another test.
        pdeopt.solve(stated(CASES["control bounds"], EULER, steps=steps))
        counts.append(len(compiled))
        compiled.clear()
    assert counts[1] == counts[2] > 0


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
