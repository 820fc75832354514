"""A vector field with a pressure: Stokes, Navier-Stokes, Darcy and incompressible solids."""

from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl import div, grad, inner, pi, sin, sym

import pdeopt
from pdeopt import Bounds, Dirichlet
from problems.flow_control import taylor_hood
from testbed import stokes
from testbed.oracle import conic_optimum
from testbed.ranks import on_one_rank
from tests.helpers import integrate, l2_error, unknowns
from tests.marks import COSTLY, costly, costly_among

pytestmark = [
    pytest.mark.usefixtures("deep_multigrid"),
    pytest.mark.filterwarnings("ignore:.*holds at the nodes only"),
]


def held(space, facets):
    """DOLFINx's own condition, which the oracle reads too."""
    zero = fem.Function(space.collapse()[0])
    dofs = fem.locate_dofs_topological((space, zero.function_space), 1, facets)
    return fem.dirichletbc(zero, dofs, space)


def cavity(domain):
    problem = stokes.build(domain, 1e-4)
    walls = held(problem.state.function_space.sub(0), exterior_facet_indices(domain.mesh.topology))
    same = {name: getattr(problem, name) for name in ("state", "control", "objective", "equation")}
    return pdeopt.Problem(domain, bcs=[walls], constraints=problem.constraints, **same)


def in_two_states(domain, operator=grad, compliance=0.0, dirichlet=False):
    """The top is pushed or moved by the control."""
    w, u, v, _ = unknowns(domain, ("Lagrange", 2, (2,)), ("Lagrange", 2, (2,)))
    p, _, q, _ = unknowns(domain)
    dx, ds, miss = domain.dx, domain.ds(4), w - stokes.swirl(domain.mesh)
    momentum = (inner(operator(w), grad(v)) - p * div(v)) * dx
    moved = [Dirichlet(w, u, on=4)] if dirichlet else []
    return pdeopt.Problem(
        domain,
        state=[w, p],
        control=u,
        objective=inner(miss, miss) * dx + 1e-3 * inner(u, u) * ds,
        equation=[
            momentum if dirichlet else momentum - inner(u, v) * ds,
            -(div(w) + compliance * p) * q * dx,
        ],
        bcs=[*moved, Dirichlet(w, 0.0, on=[1, 3])],
        constraints=[Bounds(u, -0.4, 0.4)],
    )


def darcy(domain):
    elements = [basix.ufl.element(*e) for e in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    flow, u, test, x = unknowns(domain, ("DG", 0), basix.ufl.mixed_element(elements))
    (w, p), (v, q) = ufl.split(flow), ufl.split(test)
    return pdeopt.Problem(
        domain,
        state=flow,
        control=u,
        objective=((p - x[0]) ** 2 + 1e-4 * u**2) * domain.dx,
        equation=(inner(w, v) - p * div(v) - q * div(w) + u * q) * domain.dx,
        constraints=[Bounds(u, upper=20.0)],
    )


BUILDS = {
    "cavity": cavity,
    "traction": in_two_states,
    "lid": lambda d: in_two_states(d, dirichlet=True),
    "rubber": lambda d: in_two_states(d, lambda w: 2 * sym(grad(w)), 1e-4),
    "darcy": darcy,
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", costly_among(BUILDS, "traction", "rubber"))
def test_the_optimum_is_clarabels(name):
    build = BUILDS[name]
    expected = on_one_rank(lambda c: conic_optimum(build(pdeopt.unit_square(6, comm=c))).objective)
    for solver in ("direct", "multigrid"):
        result = pdeopt.solve_nested(build, pdeopt.unit_square(3), 1, linear_solver=solver)
        assert result.objective == pytest.approx(expected, rel=1e-8)
        assert bool(result.linear_iterations) == (solver == "multigrid")


def navier_stokes(domain, is_split):
    """The velocity, and a problem's state and equation: as two of each, or in one mixed space."""
    if is_split:
        (w, _, v, _), (p, _, q, _) = unknowns(domain, state=("P", 2, (2,))), unknowns(domain)
    else:
        flow, _, test, _ = unknowns(domain, state=taylor_hood(domain.mesh).ufl_element())
        (w, p), (v, q) = ufl.split(flow), ufl.split(test)
    momentum = (0.02 * inner(grad(w), grad(v)) + inner(grad(w) * w, v) - p * div(v)) * domain.dx
    continuity = -q * div(w) * domain.dx
    if is_split:
        return w, {"state": [w, p], "equation": [momentum, continuity]}
    return w, {"state": flow, "equation": momentum + continuity}


def couette(domain, is_split):
    (w, flow), x = navier_stokes(domain, is_split), ufl.SpatialCoordinate(domain.mesh)
    speed, miss = fem.Constant(domain.mesh, 0.0), w - ufl.as_vector([0.7 * x[1], 0.0])
    return pdeopt.Problem(
        domain,
        control=speed,
        objective=(inner(miss, miss) + speed**2 / 3) * domain.dx(degree=4),
        bcs=[Dirichlet(w, ufl.as_vector([speed * x[1], 0.0]))],
        **flow,
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "is_split", [False, pytest.param(True, marks=COSTLY)], ids=["mixed", "two states"]
)
def test_a_boundary_control_that_keeps_an_enclosed_flow_balanced(is_split):
    """The flow is Couette's, which makes the objective ((speed - 0.7)² + speed²) / 3."""
    build = partial(couette, is_split=is_split)
    result = pdeopt.solve_nested(build, pdeopt.unit_square(4), 2)
    assert [level.objective for level in (*result.levels, result)] == pytest.approx(
        [2 * 0.35**2 / 3] * 3, rel=1e-8
    )
    pressure = result.state[1] if is_split else ufl.split(result.state)[1]
    assert integrate(pressure**2 * result.problem.domain.dx) < 1e-14


def blown(domain, is_split):
    """Suction and blowing at the top of an enclosed flow, which have to balance."""
    (w, flow), u = navier_stokes(domain, is_split), unknowns(domain, ("P", 2))[1]
    miss = w - stokes.swirl(domain.mesh)
    return pdeopt.Problem(
        domain,
        control=u,
        objective=inner(miss, miss) * domain.dx + 1e-2 * u**2 * domain.ds("top"),
        bcs=[Dirichlet(w, ufl.as_vector([0, u]), on="top"), Dirichlet(w, 0.0, on=[1, 2, 3])],
        **flow,
    )


@pytest.mark.slow
def test_two_states_by_multigrid_agree_with_a_factored_mixed_space():
    split, mixed = (
        pdeopt.solve_nested(
            partial(blown, is_split=is_split), pdeopt.unit_square(8), 2, linear_solver=solver
        )
        for is_split, solver in ((True, "multigrid"), (False, "direct"))
    )
    assert split.objective == pytest.approx(mixed.objective, rel=1e-8)
    assert {step.phase for step in split.history} == {"active-set"}


def in_pair(domain, pair):
    linear, bubble = (
        basix.ufl.element(name, "triangle", k) for name, k in (("P", 1), ("bubble", 3))
    )
    scalar = basix.ufl.enriched_element([linear, bubble]) if pair == "mini" else linear
    element = basix.ufl.mixed_element([basix.ufl.blocked_element(scalar, (2,)), linear])
    flow, u, test, _ = unknowns(domain, ("Lagrange", 1, (2,)), element)
    (w, p), (v, q) = ufl.split(flow), ufl.split(test)
    equation = inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)
    if pair == "stabilized":
        equation -= 0.1 * ufl.CellDiameter(domain.mesh) ** 2 * inner(grad(p), grad(q))
    miss = w - stokes.swirl(domain.mesh)
    return pdeopt.Problem(
        domain,
        state=flow,
        control=u,
        objective=(inner(miss, miss) + 1e-4 * inner(u, u)) * domain.dx,
        equation=equation * domain.dx,
        bcs=[held(flow.function_space.sub(0), exterior_facet_indices(domain.mesh.topology))],
    )


@costly
@pytest.mark.parametrize("pair", ["mini", "stabilized"])
def test_a_velocity_and_a_pressure_of_degree_one(pair):
    build = partial(in_pair, pair=pair)
    expected = on_one_rank(lambda c: conic_optimum(build(pdeopt.unit_square(16, comm=c))).objective)
    result = pdeopt.solve_nested(build, pdeopt.unit_square(8), 1, linear_solver="multigrid")
    assert result.objective == pytest.approx(expected, rel=1e-8)
    assert result.linear_iterations <= 50


@costly
def test_manufactured_stokes_control_converges_at_its_orders():
    """The velocity is s, the adjoint velocity -s, and the control -s cut off at its bounds."""

    def exact(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        swirl = ufl.curl((sin(pi * x[0]) * sin(pi * x[1])) ** 2)
        force = ufl.as_vector([ufl.max_value(-part, -1.0) for part in swirl])
        return swirl, ufl.cos(pi * x[0]), force

    def build(domain):
        flow, u, test, _ = unknowns(domain, ("DG", 0, (2,)), taylor_hood(domain.mesh).ufl_element())
        (w, p), (v, q), dx = ufl.split(flow), ufl.split(test), domain.dx(degree=6)
        swirl, pressure, force = exact(domain)
        miss, load = w - swirl - div(grad(swirl)), grad(pressure) - div(grad(swirl)) - force
        return pdeopt.Problem(
            domain,
            state=flow,
            control=u,
            objective=(inner(miss, miss) + inner(u, u)) / 2 * dx,
            equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u + load, v)) * dx,
            bcs=[Dirichlet(w, 0.0)],
            constraints=[Bounds(u, lower=-1.0)],
        )

    result, errors = pdeopt.solve_nested(build, pdeopt.unit_square(8), 2), []
    for level in (result.levels[-1], result):
        domain, (w, p) = level.problem.domain, ufl.split(level.state)
        swirl, pressure, force = exact(domain)
        pairs = [(grad(w), grad(swirl)), (p, pressure), (level.control, force)]
        errors.append([l2_error(*pair, domain) for pair in pairs])
        assert integrate(p * domain.dx) == pytest.approx(0.0, abs=1e-12)
    assert np.all(np.log2(np.divide(*errors)) > np.array([2, 2, 1]) - 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_the_krylov_iterations_do_not_grow(alpha):
    domain = pdeopt.unit_square(8)
    result = pdeopt.solve_nested(
        lambda d: stokes.build(d, alpha), domain, 3, linear_solver="multigrid"
    )
    # Not for each Newton step: one of many is solved more roughly than a single one.
    counts = [level.linear_iterations for level in (*result.levels[1:], result)]
    assert counts[-1] < 1.5 * min(counts)
