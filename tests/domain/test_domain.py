"""Built-in meshes, tags and refinement."""

from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl

import pdeopt
from pdeopt.domain.building import build_mesh
from tests.helpers import COMM, integrate, with_cell_tags

pytestmark = [pytest.mark.two_ranks, pytest.mark.three_ranks, pytest.mark.wheel]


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


@pytest.mark.parametrize("cells", [1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [pdeopt.unit_interval, partial(pdeopt.unit_square, cell="quadrilateral"), pdeopt.unit_cube],
    ids=["interval", "quadrilateral", "tetrahedron"],
)
def test_tiny_meshes_are_shared_evenly_and_with_ghosts(make, cells):
    mesh = make(cells).mesh
    dim = mesh.topology.dim
    shares = COMM.allgather(mesh.topology.index_map(dim).size_local)
    assert max(shares) - min(shares) <= 1
    normal = ufl.FacetNormal(mesh)("+")
    assert integrate(1 * ufl.ds(mesh)) == pytest.approx(2 * dim)
    if dim < 3:
        assert integrate(ufl.dot(normal, normal) * ufl.dS) == pytest.approx(dim * (cells - 1))


@pytest.mark.parametrize("cells", [1, 2, 100])
def test_cells_without_neighbours_are_shared_and_refined(cells):
    ends = np.arange(2 * cells if COMM.rank == 0 else 0)
    element = basix.ufl.element("P", "interval", 1, shape=(1,))
    domain = pdeopt.Domain(build_mesh(COMM, ends.reshape(-1, 2), element, 1.0 * ends[:, None]))
    for _ in range(6):
        domain = domain.refine()
    assert integrate(1 * domain.dx) == pytest.approx(cells)
    assert integrate(1 * domain.ds) == pytest.approx(2 * cells)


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
