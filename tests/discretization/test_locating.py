"""Points among cells of awkward shapes, and in spaces whose bases turn with the cells."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import LinearProblem

import pdeopt
from pdeopt import Measurements, capacity
from pdeopt.discretization.points import sampling
from pdeopt.discretization.points.location import locate
from pdeopt.discretization.spaces import numbering
from tests.helpers import COMM, poisson

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def random_function(mesh, kind):
    f = fem.Function(fem.functionspace(mesh, kind))
    return numbering.write(f, np.random.default_rng(0).random(len(owned_values(f))))


def owned_values(f):
    return f.x.array[: numbering.owned_size(f.function_space)]


def leaves(f):
    """Its smallest parts. DOLFINx's `eval` turns the basis of a blocked element wrongly."""
    parts = [f.sub(i).collapse() for i in range(f.function_space.num_sub_spaces)]
    return [leaf for part in parts for leaf in leaves(part)] or [f]


def in_each_cell(f, reference):
    """The reference points' places in all cells, and DOLFINx's values there."""
    mesh, reference = f.function_space.mesh, np.array(reference)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    points = np.zeros((len(cells) * len(reference), 3))
    for cell in cells:
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cell]]
        rows = slice(cell * len(reference), (cell + 1) * len(reference))
        points[rows] = mesh.geometry.cmaps[0].push_forward(reference, nodes)
    values = [part.eval(points, cells.repeat(len(reference))) for part in leaves(f)]
    values = np.hstack([part.reshape(len(points), -1) for part in values])
    return (np.concatenate(COMM.allgather(array)) for array in (points, values))


def mesh_of(cell, degree, cells, nodes, comm=COMM):
    domain = ufl.Mesh(element("P", cell, degree, shape=(nodes.shape[1],)))
    if comm.rank:
        cells, nodes = cells[:0], nodes[:0]
    return meshes.create_mesh(comm, cells, domain, nodes)


def pyramids():
    """A cube of 27 cubes, each of six pyramids that meet at its centre."""
    corners = np.array(list(np.ndindex(4, 4, 4)), float)
    origins = np.array(list(np.ndindex(3, 3, 3)))
    cube, cells = np.array(list(np.ndindex(2, 2, 2))), []
    for k, origin in enumerate(origins):
        for axis, side in np.ndindex(3, 2):
            cells.append([*((origin + cube[cube[:, axis] == side]) @ [16, 4, 1]), 64 + k])
    return mesh_of("pyramid", 1, np.array(cells), np.vstack([corners, origins + 0.5]) / 3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("turn", [np.eye(2), TURN], ids=["upright", "slanted"])
def test_locating_among_thin_cells_takes_little_memory(cell, turn):
    mesh = meshes.create_unit_square(COMM, 1000, 10, meshes.CellType[cell])
    f = fem.Function(fem.functionspace(mesh, ("P", 1)))
    f.interpolate(lambda x: np.round(1000 * x[0]) % 2)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn
    points = np.random.default_rng(0).random((10_000, 2))
    tracemalloc.start()
    values = pdeopt.evaluate(f, points @ turn)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx(1 - np.abs(1000 * points[:, 0] % 2 - 1), abs=1e-9)
    assert peak < 30e6


@pytest.mark.parametrize(
    "make",
    [lambda: meshes.create_unit_cube(COMM, 3, 3, 3, meshes.CellType.prism), pyramids],
    ids=["prisms", "pyramids"],
)
def test_values_in_prisms_and_pyramids(make):
    mesh = make()
    x = mesh.geometry.x
    x += 0.2 * x * (1 - x) * x[:, [1, 2, 0]]
    for kind in (("DG", 0), ("P", 1)):
        f = random_function(mesh, kind)
        points, expected = in_each_cell(f, [(0.1, 0.2, 0.7), (0.6, 0.3, 0.1), (0.05, 0.8, 0.1)])
        assert pdeopt.evaluate(f, points) == pytest.approx(expected.ravel(), abs=1e-10)
    f.interpolate(lambda x: x[0] + 2 * x[1] + 3 * x[2])
    nodes = np.concatenate(COMM.allgather(x))
    assert pdeopt.evaluate(f, nodes) == pytest.approx(nodes @ [1, 2, 3], abs=1e-10)
    assert locate(mesh, np.array([(0.5, 0.5, 1.01), (1.01, 0.4, 0.5)]))[2].all()


@pytest.mark.serial
def test_a_point_where_a_curved_cell_bulges_beyond_its_nodes():
    nodes = np.array([(0, 0), (1, -0.2), (0, 1), (0.5, 0.4), (0, 0.5), (0.5, -0.25)])
    mesh = mesh_of("triangle", 2, np.arange(6)[None], nodes)
    # The lower edge is y = 0.6 x² - 0.8 x, which is -4/15 at x = 2/3.
    assert locate(mesh, np.array([(2 / 3, -0.266), (2 / 3, -0.268)]))[2].tolist() == [False, True]


@pytest.mark.parametrize(
    ("cell", "parts"),
    [
        ("triangle", [("RT", 1), ("DG", 0)]),
        ("triangle", [("P", 3, (2,)), ("N1curl", 2), ("RT", 2)]),
        ("tetrahedron", [("P", 3), ("N1curl", 2), ("RT", 2)]),
        ("hexahedron", [("serendipity", 3, (2,)), ("RT", 2)]),
        ("hexahedron", [("DQ", 0), ("N1curl", 2)]),
    ],
    ids=str,
)
def test_mixed_spaces_with_edge_and_face_elements(cell, parts):
    domain = pdeopt.unit_square(3) if cell == "triangle" else pdeopt.unit_cube(2, cell=cell)
    parts = [element(p[0], cell, p[1], shape=p[2] if p[2:] else None) for p in parts]
    f = random_function(domain.mesh, mixed_element(parts))
    points, expected = in_each_cell(f, [(0.2, 0.3, 0.15)[: domain.mesh.topology.dim]])
    assert pdeopt.evaluate(f, points) == pytest.approx(expected, abs=1e-10)
    second = pdeopt.evaluate(f.sub(1), points).reshape(len(points), -1)
    first = parts[0].reference_value_size
    assert second == pytest.approx(expected[:, first : first + second.shape[1]], abs=1e-10)


def test_measured_fluxes_and_pressures_give_back_their_source():
    domain = pdeopt.unit_square(3)
    parts = [element("RT", "triangle", 2), element("DG", "triangle", 1)]
    z = fem.Function(fem.functionspace(domain.mesh, mixed_element(parts)))
    (flux, pressure), (w, q) = ufl.split(z), ufl.TestFunctions(z.function_space)
    k, x = fem.Constant(domain.mesh, (2.0, -3.0)), ufl.SpatialCoordinate(domain.mesh)
    darcy = ufl.dot(flux, w) - pressure * ufl.div(w) + (ufl.div(flux) - ufl.dot(k, x)) * q
    same = {"state": z, "equation": darcy * domain.dx}
    a, L = ufl.system(ufl.replace(same["equation"], {z: ufl.TrialFunction(z.function_space)}))
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    LinearProblem(a, L, u=z, petsc_options=direct, petsc_options_prefix="darcy_").solve()
    points, readings = in_each_cell(z, [(0.2, 0.3)])
    for measured, values in ((flux, readings[:, :2]), (pressure, readings[:, 2])):
        k.value[:] = 0
        measurements = [Measurements(measured, points, values)]
        pdeopt.solve(pdeopt.Problem(domain, control=k, measurements=measurements, **same))
        assert k.value == pytest.approx([2, -3], rel=1e-7)


def test_orientations_by_the_names_of_dolfinx_0_12():
    made = []
    topology = SimpleNamespace(
        create_entity_permutations=lambda dim: None,
        create_cell_permutations=lambda: made.extend([5, 2]),
        get_cell_permutation_info=lambda: made,
    )
    assert sampling._orientations(SimpleNamespace(topology=topology)).tolist() == [5, 2]


def test_too_many_points_are_refused_before_they_are_located(monkeypatch):
    monkeypatch.setattr(capacity, "_available", lambda comm: 2**28)
    points = np.broadcast_to(0.5, (3_000_000, 2))
    problem = poisson(
        pdeopt.unit_square(4), measurements=lambda y, *_: [Measurements(y, points, points[:, 0])]
    )
    with pytest.raises(pdeopt.ProblemError, match="3,000,000 measured values, is too large"):
        pdeopt.solve(problem)
    with pytest.raises(pdeopt.ProblemError, match="3,000,000 points is too large"):
        pdeopt.evaluate(problem.state, points)


def test_points_on_a_surface_and_beside_it():
    nodes = np.array([(i / 4, j / 4, i / 8) for i, j in np.ndindex(5, 5)])
    cells = np.array([5 * i + j + np.array([0, 1, 5, 6]) for i, j in np.ndindex(4, 4)])
    f = fem.Function(fem.functionspace(mesh_of("quadrilateral", 1, cells, nodes), ("P", 1)))
    f.interpolate(lambda x: x[0] * x[1])
    assert pdeopt.evaluate(f, [(0.3, 0.7, 0.15), (1, 1, 0.5)]) == pytest.approx([0.21, 1])
    with pytest.raises(pdeopt.ProblemError, match="outside the mesh"):
        pdeopt.evaluate(f, [(0.3, 0.7, 0.16)])
