"""Built-in meshes, tags, refinement and Gmsh files."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ufl

import pdeopt
from tests.helpers import COMM, integrate, with_cell_tags

PLATE = Path(__file__).parent.parent / "meshes" / "plate.msh"

# A square of two triangles. Its lower side is in two groups, and point 5 is unused.
OVERLAPPING_GROUPS = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "walls"
1 2 "floor"
2 1 "room"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 2 0 0
3 2 1 0
4 0 1 0
5 9 9 9
$EndNodes
$Elements
5
1 1 2 1 1 1 2
2 1 2 2 1 1 2
3 1 2 1 2 2 3
4 2 2 1 1 1 2 3
5 2 2 1 1 1 4 3
$EndElements
"""


def write(folder, content):
    path = folder / "mesh.msh"
    if COMM.rank == 0:
        path.write_bytes(content)
    return path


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


def test_gmsh_file_with_named_groups():
    domain = pdeopt.read_mesh(PLATE).refine()
    assert domain.mesh.geometry.dim == 2
    assert integrate(1 * domain.dx("sensor")) == pytest.approx(1.1 * 0.16)
    assert integrate(1 * domain.ds("bolts")) == pytest.approx(2 * np.pi * 0.25, rel=1e-2)


def test_overlapping_groups(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, OVERLAPPING_GROUPS.encode())).refine()
    assert integrate(1 * domain.ds("walls")) == pytest.approx(3)
    assert integrate(1 * domain.ds(2)) == pytest.approx(2)
    assert integrate(1 * domain.dx("room")) == pytest.approx(2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"solid part\n", "not a Gmsh mesh"),
        (PLATE.read_bytes()[:60_000], "cut off"),
        (OVERLAPPING_GROUPS.replace("5 2 2 1 1 1 4 3", "5 3 2 1 1 1 2 3 4").encode(), "mixes"),
        (OVERLAPPING_GROUPS.replace("$Nodes\n5", "$Nodes\n50").encode(), "damaged"),
    ],
    ids=["empty", "foreign", "truncated", "mixed", "damaged"],
)
def test_bad_file(shared_path, content, cause):
    with pytest.raises(pdeopt.MeshError, match=rf"mesh\.msh.*{cause}"):
        pdeopt.read_mesh(write(shared_path, content))


def test_missing_file():
    with pytest.raises(pdeopt.MeshError, match=r"nowhere\.msh.*no such file"):
        pdeopt.read_mesh("nowhere.msh")
