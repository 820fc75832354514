"""Coupled physics, and load cases."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import pdeopt
from pdeopt import Bounds, Dirichlet
from problems import thermoelastic
from testbed import load_cases
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import COMM, distance, unknowns
from tests.marks import costly_among

pytestmark = pytest.mark.two_ranks


def chain(domain, feedback=0.0, constraints=lambda y, z, u: [], alpha=1e-6):
    """The control heats y, and y heats z. With feedback, z cools y."""
    (y, u, v, x), (z, _, w, _) = unknowns(domain), unknowns(domain, state=("Lagrange", 2))
    source = u - fem.Constant(domain.mesh, feedback) * z if feedback else u
    return pdeopt.Problem(
        domain,
        state=[y, z],
        control=u,
        objective=((z - x[0]) ** 2 + alpha * u**2) * domain.dx,
        equation=[
            (inner(grad(y), grad(v)) - source * v) * domain.dx,
            (inner(grad(z), grad(w)) - y * w) * domain.dx,
        ],
        bcs=[Dirichlet(y, 0.0), Dirichlet(z, 0.0)],
        constraints=constraints(y, z, u),
    )


BUILDS = {
    "chain": chain,
    "feedback": lambda d: chain(d, 100.0, lambda y, z, u: [Bounds(u, upper=300.0)]),
    "bound on a state": lambda d: chain(d, constraints=lambda y, z, u: [Bounds(y, upper=8.0)]),
    "budget": lambda d: chain(d, 0.0, lambda y, z, u: [pdeopt.IntegralBounds(z * d.dx, upper=0.2)]),
    "thermoelastic": thermoelastic.build,
    "load cases": lambda d: load_cases.source(d, 3),
}


@pytest.mark.usefixtures("deep_multigrid")
@pytest.mark.parametrize("name", costly_among(BUILDS, "chain"))
def test_the_optimum_is_clarabels(name):
    build = BUILDS[name]
    expected = on_one_rank(lambda c: conic_optimum(build(pdeopt.unit_square(8, comm=c))).objective)
    for solver in ("direct", "multigrid"):
        result = pdeopt.solve_nested(build, pdeopt.unit_square(4), 1, linear_solver=solver)
        assert result.objective == pytest.approx(expected, rel=1e-6 if "state" in name else 1e-8)
        assert len(result.state) == len(result.adjoint) == len(result.problem.state)


def test_results_are_stored_drawn_and_resumed(shared_path):
    def stop(step):
        if step.level == 1 and step.iteration == 1:
            raise InterruptedError

    arguments, checkpoint = (thermoelastic.build, pdeopt.unit_square(4), 1), shared_path / "saved"
    with pytest.raises(InterruptedError):
        pdeopt.solve_nested(*arguments, checkpoint=checkpoint, checkpoint_interval=0, callback=stop)
    steps = []
    result = pdeopt.solve_nested(*arguments, checkpoint=checkpoint, callback=steps.append)
    assert {step.level for step in steps} == {1}
    result.save(shared_path / "out")
    loaded = pdeopt.load_result(shared_path / "out")
    assert [y.ufl_shape for y in loaded.state] == [(), (2,)]
    again = pdeopt.solve(thermoelastic.build(pdeopt.unit_square(8)), start=loaded)
    assert again.iterations <= 1
    assert again.objective == pytest.approx(result.objective, rel=1e-8)
    figure = loaded.plot(shared_path / "solution.png")
    assert COMM.rank or sum("state" in a.get_title().lower() for a in figure.axes) == 2


def test_sensitivities_are_difference_quotients():
    domain = pdeopt.unit_square(4)
    alpha = fem.Constant(domain.mesh, 1e-6)
    problem = chain(domain, alpha=alpha)
    rates, ends = pdeopt.sensitivity(pdeopt.solve(problem), alpha), []
    for alpha.value in (0.999e-6, 1.001e-6):
        ends.append(pdeopt.solve(problem, tolerance=1e-12))
    assert rates.objective == pytest.approx((ends[1].objective - ends[0].objective) / 2e-9, 1e-5)
    for rate, low, high in zip(rates.state, ends[0].state, ends[1].state, strict=True):
        high.x.array[:] = (high.x.array - low.x.array) / 2e-9
        assert distance(rate, high) < 1e-5 * max(COMM.allgather(np.abs(high.x.array).max()))


def test_a_study_measures_each_state():
    """With y = z = p = s and the control s, for s = sin(πx) sin(πy)."""

    def wave(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])

    def build(domain):
        (y, u, v, _), (z, _, w, _) = unknowns(domain), unknowns(domain)
        s, k, dx = wave(domain), 2 * np.pi**2, domain.dx(degree=3)
        return pdeopt.Problem(
            domain,
            state=[y, z],
            control=u,
            objective=((z - (1 + k) * s) ** 2 + u**2) / 2 * dx,
            equation=[
                (inner(grad(y), grad(v)) - (u + (k - 1) * s) * v) * dx,
                (inner(grad(z), grad(w)) - k * y * w) * dx,
            ],
            bcs=[Dirichlet(y, 0.0), Dirichlet(z, 0.0)],
        )

    def exact(domain):
        return {"state": [wave(domain), wave(domain)], "control": wave(domain)}

    study = pdeopt.refinement_study(build, pdeopt.unit_square(8), 2, exact)
    orders = [study.rows[-1][f"state_{k}_{norm}_order"] for k in (0, 1) for norm in ("l2", "h1")]
    assert orders == pytest.approx([2, 1, 2, 1], abs=0.1)
