"""Data at points, checked against DOLFINx's own evaluation."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad

import pdeopt
from pdeopt import Bounds, Measurements, Problem
from pdeopt.discretization.points.location import locate
from pdeopt.discretization.points.mapping import PointMap
from pdeopt.discretization.spaces import numbering
from pdeopt.linalg.blocks import BlockVector
from testbed.ranks import on_one_rank
from tests.helpers import COMM, poisson

pytestmark = pytest.mark.two_ranks

POINTS = np.array([[0.21, 0.33], [0.5, 0.5], [0.83, 0.61], [1.0, 0.25]])
VALUES = np.array([0.3, -0.1, 0.5, 0.0])


def measured(domain, expression, points=POINTS, values=VALUES, weights=2.0, by_dirac=False):
    plain = poisson(domain)
    y, u = plain.state, plain.control
    objective, data = 1e-4 * u**2 * domain.lumped_dx, []
    if by_dirac:
        misfits = (
            (expression(y, u) - z) ** 2 * domain.dirac(x)
            for x, z in zip(points, values, strict=True)
        )
        objective += weights / 2 * sum(misfits)
    else:
        data = [Measurements(expression(y, u), points, values, weights)]
    parts = {"equation": plain.equation, "bcs": plain.bcs, "constraints": [Bounds(u, lower=0.0)]}
    return Problem(domain, state=y, control=u, objective=objective, measurements=data, **parts)


@pytest.mark.parametrize(
    "expression",
    [lambda y, u: y, pytest.param(lambda y, u: ufl.sin(y) + 1e-3 * u * y, marks=pytest.mark.slow)],
)
def test_measurements_are_a_sum_of_point_terms(expression):
    domain, data = pdeopt.unit_square(8), (POINTS[:2], VALUES[:2])
    first, second = (
        pdeopt.solve(measured(domain, expression, *data, by_dirac=d)) for d in (False, True)
    )
    assert first.objective == pytest.approx(second.objective, rel=1e-8)


def test_derivatives_of_a_nonlinear_measurement():
    problem = measured(pdeopt.unit_square(5), lambda y, u: ufl.exp(0.1 * u) * y.dx(0) + y**2)
    assert pdeopt.check_derivatives(problem).passed


def test_a_point_between_cells_gives_the_same_on_any_ranks():
    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 5)]), axis=-1).reshape(-1, 2)

    def optimum(comm):
        domain = pdeopt.unit_square(4, comm=comm)
        return pdeopt.solve(measured(domain, lambda y, u: y.dx(0), grid, grid[:, 1])).objective

    assert optimum(COMM) == pytest.approx(on_one_rank(optimum), rel=1e-10)


def distorted(domain):
    x = domain.mesh.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * x[:, 1]
    return domain


def taylor_hood(cell):
    velocity = basix.ufl.element("P", cell, 2, shape=(2,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("P", cell, 1)])


@pytest.mark.parametrize(
    ("make", "element", "expression"),
    [
        (lambda: pdeopt.unit_interval(5), ("P", 3), lambda f, x: f * x[0] + f.dx(0).dx(0)),
        (
            lambda: distorted(pdeopt.unit_square(3, cell="quadrilateral")),
            ("P", 2),
            lambda f, x: grad(f),
        ),
        (lambda: pdeopt.unit_square(3), taylor_hood("triangle"), lambda f, x: f[2] * grad(f)[0, :]),
        (lambda: pdeopt.unit_cube(2), ("N1curl", 2), lambda f, x: f + ufl.curl(f)),
        (
            lambda: distorted(pdeopt.unit_cube(2, cell="hexahedron")),
            ("P", 1, (3,)),
            lambda f, x: ufl.det(grad(f)),
        ),
    ],
    ids=["interval", "quadrilateral", "mixed", "edge elements", "hexahedron"],
)
def test_values_at_points_in_any_cell_and_element(make, element, expression):
    mesh = make().mesh
    f, x = fem.Function(fem.functionspace(mesh, element)), ufl.SpatialCoordinate(mesh)
    random, dimension = np.random.default_rng(0), mesh.geometry.dim
    reference = random.random((1, dimension)) / dimension
    values = random.random(numbering.owned_size(f.function_space))
    numbering.write(f, values)
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    points, expected = (
        np.concatenate(
            COMM.allgather(
                fem.Expression(e, reference)
                .eval(mesh, cells)
                .reshape(len(cells), int(np.prod(e.ufl_shape)))
            )
        )
        for e in (x, expression(f, x))
    )
    located, own, is_outside = locate(mesh, points)
    rows = np.arange(expected[own].size).reshape(expected[own].shape)
    found = PointMap(expression(f, x), {"f": f}, located, rows, rows.size).value(
        BlockVector(f=values)
    )
    assert not is_outside.any()
    assert COMM.allreduce(len(own)) == len(points)
    assert found == pytest.approx(expected[own].ravel(), rel=1e-9, abs=1e-9)
    everywhere = pdeopt.evaluate(expression(f, x), points)
    assert everywhere.shape == (len(points), *expression(f, x).ufl_shape)
    assert everywhere.ravel() == pytest.approx(expected.ravel(), rel=1e-9, abs=1e-9)


def test_the_parts_of_a_mixed_function_at_points():
    f = fem.Function(fem.functionspace(pdeopt.unit_square(3).mesh, taylor_hood("triangle")))
    f.sub(0).interpolate(lambda x: x[:2] ** 2)
    f.sub(1).interpolate(lambda x: x[0] - x[1])
    assert pdeopt.evaluate(f.sub(0), POINTS) == pytest.approx(POINTS**2)
    assert pdeopt.evaluate(f.sub(1), POINTS) == pytest.approx(POINTS @ (1, -1))
    assert pdeopt.evaluate(f.sub(0).sub(1), POINTS[:1]) == pytest.approx([0.33**2])


def test_what_cannot_be_evaluated():
    y, other = (poisson(pdeopt.unit_square(n)).state for n in (2, 3))
    mistakes = [
        (y, (0.5, 0.5), "a list of one"),
        (y, [(0.5, 1.01)], "outside the mesh.*curved boundary"),
        (y, [(0.5, np.nan)], "NaN"),
        (y - other, POINTS, "one mesh"),
        (1.0, POINTS, "must contain Functions"),
    ]
    mistakes += [(y, POINTS / (1 + COMM.rank), "differ between the ranks")] * (COMM.size > 1)
    for expression, points, message in mistakes:
        with pytest.raises(pdeopt.ProblemError, match=message):
            pdeopt.evaluate(expression, points)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"points": POINTS + np.array([0.2, 0])},
            r"Point 2 of measurements\[0\], \(1.03, 0.61\).*1 more",
        ),
        ({"points": POINTS[:, 0]}, "have 1 coordinates"),
        ({"values": VALUES[:3]}, r"must have shape \(4,\)"),
        ({"values": [0, np.nan, 0, 0]}, "NaN or infinite in row 1"),
        ({"values": "many"}, "array of numbers"),
        ({"weights": -1.0}, "not negative"),
        ({"expression": lambda y, u: 1.0}, "neither the state nor the control"),
    ],
)
def test_bad_measurements(changes, message):
    with pytest.raises(pdeopt.ProblemError, match=message):
        pdeopt.solve(measured(pdeopt.unit_square(4), **{"expression": lambda y, u: y, **changes}))


@pytest.mark.skipif(COMM.size == 1, reason="It takes two ranks.")
def test_data_that_differ_between_ranks():
    with pytest.raises(pdeopt.ProblemError, match="same seed"):
        pdeopt.solve(measured(pdeopt.unit_square(4), lambda y, u: y, values=VALUES + COMM.rank))


def test_sensitivity_to_a_constant_in_the_measured_expression():
    domain = pdeopt.unit_square(6)
    gain = fem.Constant(domain.mesh, 2.0)
    rate = pdeopt.sensitivity(pdeopt.solve(measured(domain, lambda y, u: gain * y)), gain).objective
    low, high = (
        pdeopt.solve(measured(domain, lambda y, u, g=g: g * y)).objective for g in (1.999, 2.001)
    )
    assert rate == pytest.approx((high - low) / 0.002, rel=1e-5)


def test_adaptive_refinement_with_measurements():
    def build(domain):
        return measured(domain, lambda y, u: y)

    result = pdeopt.solve_adaptive(build, pdeopt.unit_square(8), max_dofs=500)
    assert result.estimate < 0.6 * result.levels[0].estimate
