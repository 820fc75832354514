"""What public mesh files have that tidy ones lack: slits, odd tags, sets of points, mixed cells."""

from itertools import product

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type
from mpi4py import MPI

import pdeopt
from pdeopt.domain.description import describe
from tests.domain.mesh_helpers import SMALL, error_of, held, midpoints, write
from tests.helpers import integrate, poisson, unknowns

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.two_ranks,
    pytest.mark.three_ranks,
]
SQUARE = [(0, 0), (0, 1), (1, 0), (1, 1)]
LOWER, UPPER = (0.666667, 0.333333), (0.333333, 0.666667)


def test_a_hanging_node_is_named():
    with pytest.raises(pdeopt.MeshError, match=r"hanging node at \(1, 0\.5\)"):
        pdeopt.read_mesh(SMALL / "hanging.mesh")


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_hanging_node_on_a_face(shared_path, unit):
    points = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1), (0.5, 0.5, 0)])
    mesh = meshio.Mesh(unit * points, [("tetra", [(0, 1, 2, 3), (0, 1, 5, 4), (0, 5, 2, 4)])])
    with pytest.raises(pdeopt.MeshError, match=rf"hanging node at \({unit / 2:g}, {unit / 2:g}, 0"):
        pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))


def two_squares(folder, shift):
    square = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], dtype=float)
    mesh = meshio.Mesh(np.vstack([square, square + shift]), [("quad", np.arange(8).reshape(2, 4))])
    return write(folder, mesh, "a.vtu")


def test_a_seam_is_named_and_kept(shared_path):
    with pytest.warns(UserWarning, match=r"4 points lie on a seam.*\(1, 0\)"):
        domain = pdeopt.read_mesh(two_squares(shared_path, (1, 0, 0)))
    assert "8 of 8 boundary facets" in describe(domain)


def test_bodies_that_touch_are_named_and_a_narrow_gap_is_not(shared_path):
    with pytest.warns(UserWarning, match=r"touch at \(1, "):
        pdeopt.read_mesh(two_squares(shared_path, (1, 0.3, 0)))
    pdeopt.read_mesh(two_squares(shared_path, (1.01, 0, 0)))


WALLED = [(0, 0), (3, 0), (1.5, 0), (1, 0), (2, 0), (-2, -2.5), (5, -2.5), (5, 2.5), (-2, 2.5)]
ABOVE_WALL = [(0, 2, 8), (2, 7, 8), (2, 1, 7), (1, 6, 7)]
BELOW_WALL = [(4, 6, 1), (3, 6, 4), (3, 5, 6), (0, 5, 3), (0, 8, 5)]


def test_a_thin_wall_whose_faces_differ_is_named_and_kept(shared_path):
    mesh = meshio.Mesh(np.pad(WALLED, ((0, 0), (0, 1))), [("triangle", ABOVE_WALL + BELOW_WALL)])
    with pytest.warns(UserWarning, match="touch at .*thin wall"):
        domain = pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))
    assert integrate(1 * domain.ds) == pytest.approx(24 + 2 * 3)


def test_a_thin_wall_in_space_is_kept_though_it_divides_a_facet(shared_path):
    """One face has the square's diagonal and a node within a half. The other has a node in each."""
    square = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    points = [*square, (0.8, 0.1, 0), (0.7, 0.4, 0), (0.3, 0.7, 0), (0.5, 0.5, 1), (0.5, 0.5, -1)]

    def fan(middle, *corners):
        return [(middle, corners[k - 1], corners[k]) for k in range(3)]

    above = [(*face, 7) for face in [*fan(4, 0, 1, 2), (0, 2, 3)]]
    below = [(*face, 8) for face in [*fan(5, 0, 1, 2), *fan(6, 0, 2, 3)]]
    path = write(shared_path, meshio.Mesh(points, [("tetra", above + below)]), "a.vtu")
    with pytest.warns(UserWarning, match="thin wall"):
        domain = pdeopt.read_mesh(path)
    assert integrate(1 * domain.ds) == pytest.approx(2 + 4 * 1.25**0.5)


def test_a_hanging_node_is_found_beside_a_thin_wall(shared_path):
    hanging = meshio.read(SMALL / "hanging.mesh")
    quads = hanging.cells_dict["quad"] + len(WALLED)
    cells = [*ABOVE_WALL, *BELOW_WALL, *quads[:, :3], *quads[:, [0, 2, 3]]]
    points = np.pad(np.vstack([WALLED, hanging.points + 10]), ((0, 0), (0, 1)))
    with pytest.raises(pdeopt.MeshError, match=r"hanging node at \(11, 10\.5\):"):
        pdeopt.read_mesh(write(shared_path, meshio.Mesh(points, [("triangle", cells)]), "a.vtu"))


def with_separate_middles(shape, name):
    """The unit square or cube in second-order cells, of which each has its own middle nodes."""
    make = pdeopt.unit_square if shape in ("triangle", "quadrilateral") else pdeopt.unit_cube
    mesh = make(3, cell=shape, comm=MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("Lagrange", 2))
    order = cell_perm_vtk(to_type(shape), space.dofmap.list.shape[1])
    cells = space.dofmap.list[:, np.argsort(order)]
    points, corners = space.tabulate_dof_coordinates(), mesh.geometry.dofmaps[0].shape[1]
    middles = cells[:, corners:].copy()
    cells[:, corners:] = len(points) + np.arange(middles.size).reshape(middles.shape)
    points = np.vstack([points, points[middles.ravel()]])
    return meshio.Mesh(points, [(name, cells)], point_data={"square": points[:, 0] ** 2})


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        ("triangle", "triangle6"),
        ("quadrilateral", "quad9"),
        ("tetrahedron", "tetra10"),
        ("hexahedron", "hexahedron27"),
    ],
)
def test_middle_nodes_that_are_not_merged(shared_path, shape, name):
    domain = pdeopt.read_mesh(write(shared_path, with_separate_middles(shape, name), "a.vtu"))
    assert domain.mesh.geometry.index_map().size_global == 7**domain.mesh.topology.dim
    assert integrate(1 * domain.dx(degree=2)) == pytest.approx(1, rel=1e-12)
    assert integrate(domain.fields["square"] * domain.dx(degree=2)) == pytest.approx(1 / 3)


def test_middle_nodes_that_lie_apart_are_refused(shared_path):
    mesh = with_separate_middles("triangle", "triangle6")
    mesh.points[mesh.cells[0].data[0, 3:], 0] += 0.01
    with pytest.raises(pdeopt.MeshError, match="disagree on its middle"):
        pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))


def test_a_seam_whose_sides_share_a_middle_node(shared_path):
    first = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]
    points = np.pad([*first, (1, 0), (1, 1), (0, 1), (1, 0.5), (0.5, 1)], ((0, 0), (0, 1)))
    mesh = meshio.Mesh(points, [("triangle6", [range(6), (6, 7, 8, 9, 10, 4)])])
    with pytest.warns(UserWarning, match="seam"):
        domain = pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))
    assert integrate(1 * domain.ds(degree=2)) == pytest.approx(4 + 2 * 2**0.5)


def test_abaqus_ranges_over_gaps():
    assert held(pdeopt.read_mesh(SMALL / "nset_generate_gap.inp"), "nall") == SQUARE
    domain = pdeopt.read_mesh(SMALL / "elset_generate_gap.inp")
    assert midpoints(domain, "cell", "steel") == [UPPER, LOWER]


def test_surplus_nodes_of_an_element():
    with pytest.warns(UserWarning, match="surplus is ignored"):
        domain = pdeopt.read_mesh(SMALL / "surplus_nodes.inp")
    assert midpoints(domain, "cell", "all") == [(0.5, 0.5)]
    assert midpoints(domain, "facet", "left") == [(0, 0.5)]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("salome_style.med", ("steel", "copper", "inlet")),
        ("salome_style.med", (-6, -7, -8)),
        ("salome_style_converted.vtu", (-6, -7, -8)),
    ],
)
def test_negative_tags(name, labels):
    domain = pdeopt.read_mesh(SMALL / name)
    assert [midpoints(domain, "cell", label) for label in labels[:2]] == [[LOWER], [UPPER]]
    assert held(domain.refine(), labels[2]) == [(0, 0), (0, 0.5), (0, 1)]


def test_forms_over_negative_tags():
    domain = pdeopt.read_mesh(SMALL / "salome_style_converted.vtu").refine()
    assert integrate(1 * domain.dx(-6) + 10 * domain.ds(-8)) == pytest.approx(10.5)


def test_mixed_cells_are_split():
    with pytest.warns(UserWarning, match=r"each quadrilateral \(1 in all\) was split"):
        domain = pdeopt.read_mesh(SMALL / "mixed.inp")
    assert describe(domain).startswith("Cells:        3 (triangle")
    assert held(domain, None) == [*SQUARE, (2, 0)]
    assert "5 of 5 boundary facets" in describe(domain)


def test_split_cells_keep_tags_and_fields_and_a_re_entrant_corner(shared_path):
    points = np.array([(0, 0, 0), (3, 0, 0), (1, 1, 0), (0, 3, 0), (3, 3, 0)], dtype=float)
    cells = [("quad", [(1, 2, 3, 0)]), ("triangle", [(1, 4, 2)])]
    mesh = meshio.Mesh(points, cells, {"x": points[:, 0]}, {"tag": [[1], [2]]})
    with pytest.warns(UserWarning, match="split"):
        domain = pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))
    assert midpoints(domain, "cell", 1) == [(0.333333, 1.333333), (1.333333, 0.333333)]
    assert error_of(domain.fields["x"], lambda x: x[0]) < 1e-14


def test_a_set_of_one_node():
    domain = pdeopt.read_mesh(SMALL / "node_set_dropped.inp")
    assert '"pin"  1 point' in describe(domain)
    for level in (domain, domain.refine().refine()):
        assert held(level, "pin") == [(0, 0)]
    assert held(domain, "pin", degree=2) == [(0, 0)]


@pytest.mark.slow
def test_an_adaptive_solve_keeps_a_set_of_points():
    def build(domain):
        return poisson(domain, bcs=lambda y, u, v, x: [pdeopt.Dirichlet(y, 0.0, on="pin")])

    coarse = pdeopt.read_mesh(SMALL / "node_set_dropped.inp").refine()
    result = pdeopt.solve_adaptive(build, coarse, refinements=3)
    assert len(result.levels) == 3
    assert held(result.problem.domain, "pin") == [(0, 0)]


def test_tagged_edges_in_3d_gain_nodes_by_refinement(shared_path):
    points = np.vstack([np.zeros(3), np.eye(3)])
    cells = [("vertex", [(3,)]), ("line", [(0, 1)]), ("tetra", [range(4)])]
    mesh = meshio.Mesh(points, cells, cell_data={"tag": [[1], [5], [1]]})
    domain = pdeopt.read_mesh(write(shared_path, mesh, "a.vtu")).refine()
    assert held(domain, [5, "point 1"]) == [(0, 0, 0), (0, 0, 1), (0.5, 0, 0), (1, 0, 0)]


def test_points_by_their_coordinates():
    points = list(product((0, 0.5), (0.25, 1)))
    assert held(pdeopt.unit_square(4), points) == points
    assert held(pdeopt.unit_square(4), np.array(points[:1])) == points[:1]


@pytest.mark.parametrize(
    ("on", "cause"),
    [
        ([(0, 0), (0.3, 0.3)], r"\(0\.3, 0\.3\) in on= is no dof point"),
        ([(0, 0), (1,)], "points with 2 coordinates"),
        ((0.5, 0.5), r"\[\(0\.5, 0\.5\)\]"),
        ("nail", "sets of points are 'pin'"),
    ],
)
def test_points_that_are_not_there(on, cause):
    with pytest.raises(pdeopt.ProblemError, match=cause):
        held(pdeopt.read_mesh(SMALL / "node_set_dropped.inp"), on)


@pytest.mark.slow
def test_a_nested_solve_with_a_state_bound_at_a_point(shared_path):
    def build(domain):
        return poisson(domain, lambda y, u, x: [pdeopt.Bounds(y, lower=2.0, on=[(0.5, 0.5)])])

    result = pdeopt.solve_nested(build, pdeopt.unit_square(4), refinements=1)
    domain = result.problem.domain
    assert integrate(result.state * domain.dirac((0.5, 0.5))) == pytest.approx(2, rel=1e-6)
    result.save(shared_path)
    assert pdeopt.load_result(shared_path).objective == result.objective


@pytest.mark.parametrize("kind", [pdeopt.Dirichlet, pdeopt.Bounds])
@pytest.mark.parametrize(("on", "point"), [("pin", (0, 0)), ([(0.5, 0.5)], (0.5, 0.5))])
def test_a_solve_lifts_just_the_chosen_point(kind, on, point):
    domain = pdeopt.read_mesh(SMALL / "node_set_dropped.inp").refine()
    y = unknowns(domain)[0]
    condition = {"bcs" if kind is pdeopt.Dirichlet else "constraints": [kind(y, 1.0, on=on)]}
    pdeopt.solve(pdeopt.Problem(domain, state=y, objective=y**2 * domain.lumped_dx, **condition))
    assert error_of(y, lambda x: np.hypot(x[0] - point[0], x[1] - point[1]) < 1e-9) < 1e-12
