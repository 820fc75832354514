"""Equations that leave a constant or a rigid motion free."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner, sym

import pdeopt
from tests.helpers import integrate, on_one_rank, unknowns
from tests.oracle import conic_optimum

pytestmark = pytest.mark.usefixtures("deep_multigrid")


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


def test_unbalanced_loads_are_refused():
    with pytest.raises(pdeopt.ProblemError, match="must balance"):
        pdeopt.solve(floating_bar(pdeopt.unit_square(4), 1e-4))
