"""Built-in meshes, tags and refinement."""

from functools import partial

import numpy as np
import pytest
import ufl

import pdeopt
from tests.helpers import integrate, with_cell_tags


@pytest.mark.parametrize(
    "make",
    [
        pdeopt.unit_interval,
        pdeopt.unit_square,
        partial(pdeopt.unit_square, cell="quadrilateral"),
        pdeopt.unit_cube,
        partial(pdeopt.unit_cube, cell="hexahedron"),
    ],
    ids=["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"],
)
def test_refining_gives_the_finer_built_in_mesh(make):
    def fingerprint(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        wave = ufl.exp(3 * x[0] * x[len(x) - 1])
        measures = [domain.dx, domain.ds(["left", 2]), ufl.dS(domain.mesh)]
        return integrate(sum(wave * measure(degree=1) for measure in measures))

    assert fingerprint(make(3).refine().refine()) == pytest.approx(fingerprint(make(12)), rel=1e-12)


def test_sides_have_their_names():
    domain = pdeopt.unit_cube(2)
    x = ufl.SpatialCoordinate(domain.mesh)
    form = sum(
        10**k * x[k // 2] * domain.ds(name)
        for k, name in enumerate(["left", "right", "front", "back", "bottom", "top"])
    )
    assert integrate(form) == pytest.approx(101010)


def test_cell_tags_survive_refinement():
    domain = with_cell_tags(pdeopt.unit_square(4), lambda x: x[0] < 0.25).refine().refine()
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integrate(x[0] * domain.dx("inner")) == pytest.approx(1 / 32)
    assert integrate(x[0] * domain.lumped_dx(["inner", "outer"])) == pytest.approx(1 / 2)


def test_dirac_evaluates_at_its_point():
    domain = pdeopt.unit_square(3)
    x = ufl.SpatialCoordinate(domain.mesh)
    form = ufl.exp(x[0]) * x[1] * domain.dirac((0.3, 0.45)) + x[0] * domain.dirac((1 / 3, 1.0))
    assert integrate(form) == pytest.approx(np.exp(0.3) * 0.45 + 1 / 3, rel=1e-13)
    with pytest.raises(pdeopt.ProblemError, match="outside"):
        domain.dirac((1.2, 0.5))
