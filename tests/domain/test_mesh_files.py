"""Mesh files of every format: their cells, tags and fields, and what is refused."""

import codecs
import gzip
import struct
import zlib
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io

import pdeopt
from pdeopt.domain.description import describe
from pdeopt.domain.domain import cell_tags_of, facet_tags_of
from tests.domain.mesh_helpers import SMALL, assert_rectangle, error_of, midpoints, write
from tests.domain.mesh_samples import (
    ABAQUS,
    DOLFIN,
    GMSH_41,
    LEGACY_XDMF,
    MEDIT,
    OVERLAPPING_GROUPS,
    VTK,
    VTU,
)
from tests.helpers import COMM, ROOT, highest, integrate, poisson, with_cell_tags

pytestmark = [pytest.mark.two_ranks, pytest.mark.three_ranks]

PLATE = ROOT / "meshes" / "plate.msh"
STORED = ROOT / "tests" / "stored" / "fields_only"

# The text, and the labels of all cells and of the lower side.
SAMPLES = {
    "old.msh": (OVERLAPPING_GROUPS, "room", "floor"),
    "new.msh": (GMSH_41, "room", "côté bas"),
    "a.mesh": (MEDIT, 3, 7),
    "a.inp": (ABAQUS, "room", "côté bas"),
    "a.vtu": (VTU, 3, 7),
    "a.xdmf": (LEGACY_XDMF, 3, 7),
    "a.vtk": (VTK, 3, 7),
    "a.xml": (DOLFIN, 3, 7),
}
POINTS = np.array([(9, 9, 9), (0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)], dtype=float)
TRIANGLES = np.array([(1, 2, 3), (1, 4, 3)])


def test_gmsh_file_with_named_groups():
    domain = pdeopt.read_mesh(PLATE).refine()
    assert domain.mesh.geometry.dim == 2
    assert integrate(1 * domain.dx("sensor")) == pytest.approx(1.1 * 0.16)
    assert integrate(1 * domain.ds("bolts")) == pytest.approx(2 * np.pi * 0.25, rel=1e-2)


def test_overlapping_groups(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, OVERLAPPING_GROUPS)).refine()
    assert integrate(1 * domain.ds("walls")) == pytest.approx(3)
    assert integrate(1 * domain.ds(2)) == pytest.approx(2)
    assert integrate(1 * domain.dx("room")) == pytest.approx(2)


@pytest.mark.parametrize("name", SAMPLES)
def test_text_formats_as_windows_saves_them(shared_path, name):
    text, *labels = SAMPLES[name]
    windows = text.replace("\n", "\r\n")
    for content in (text, codecs.BOM_UTF8 + windows.encode(), windows.encode("latin-1")):
        assert_rectangle(
            pdeopt.read_mesh(write(shared_path, content, f"É {name}".upper())), *labels
        )


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_in_the_mesh_is_noticed(shared_path, name):
    text = SAMPLES[name][0].partition("$NodeData")[0].partition("CELL_DATA")[0]
    for length in range(len(text) - 12, 0, -47):
        with pytest.raises(pdeopt.MeshError, match=name):
            pdeopt.read_mesh(write(shared_path, text[:length], name))


def test_one_latin_1_byte_leaves_the_other_names_alone(shared_path):
    content = ABAQUS.encode().replace(b"A part", b"Pi\xe8ce")
    assert_rectangle(pdeopt.read_mesh(write(shared_path, content, "a.inp")), "room", "côté bas")


def test_gmsh_data_follows_the_numbers_of_nodes_and_elements(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, GMSH_41))
    assert list(domain.fields) == ["x", "x (cells)"]
    assert max(error_of(field, lambda x: x[0]) for field in domain.fields.values()) < 1e-14
    assert midpoints(domain, "facet", 8) == [(1, 0)]


def test_legacy_checkpoint_and_unset_markers(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, LEGACY_XDMF, "a.xdmf"))
    assert error_of(domain.fields["x"], lambda x: x[0]) < 1e-14
    assert list(facet_tags_of(domain).groups) == [7]


def test_medit_text_keeps_double_precision(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, MEDIT.replace("\n2 ", "\n2.1 "), "a.mesh"))
    assert highest(domain.mesh.geometry.x) == 2.1


def test_abaqus_sets_and_surfaces(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, ABAQUS, "a.inp"))
    assert midpoints(domain, "facet", "far end") == [(2, 0.5)]
    assert midpoints(domain, "facet", "skin") == [(0, 0.5), (1, 0), (1, 1), (2, 0.5)]
    names = {label for label in facet_tags_of(domain).groups if isinstance(label, str)}
    assert names == {"far end", "côté bas", "skin"}


def test_abaqus_faces_of_a_brick_in_an_included_file(shared_path):
    corners = ["0,0,0", "2,0,0", "2,2,0", "0,2,0", "0,0,2", "2,0,2", "2,2,2", "0,2,2"]
    write(shared_path, "".join(f"{k},{x}\n" for k, x in enumerate(corners, 1)), "nodes.txt")
    text = (
        "*NODE\n*INCLUDE, INPUT=nodes.txt\n*ELEMENT, TYPE=C3D8R,\nELSET=All\n5,1,2,3,4,\n5,6,7,8\n"
    )
    text += "".join(f"*SURFACE, NAME=F{k}\nALL, S{k}\n" for k in range(1, 7))
    domain = pdeopt.read_mesh(write(shared_path, text, "a.inp"))
    centres = [midpoints(domain, "facet", f"F{k}")[0] for k in range(1, 7)]
    assert centres == [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.vtu", {"compression": "zlib"}),
        ("a.vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("a.vtu", {"compression": None}),
        ("é b.xdmf", {"compression": "gzip"}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
)
def test_files_from_meshio_with_a_repeated_cell(shared_path, name, options):
    cells = [("line", [(2, 1)]), ("triangle", [*TRIANGLES, (3, 2, 1)])]
    tags = {"gmsh:geometrical": [[1], [1, 2, 1]], "gmsh:physical": [[7], [3, 3, 3]]}
    if COMM.rank == 0:
        meshio.Mesh(POINTS, cells, {"x": POINTS}, tags).write(shared_path / name, **options)
    domain = pdeopt.read_mesh(shared_path / name)
    assert_rectangle(domain, 3, 7)
    assert domain.fields["x"].ufl_shape == (2,)
    assert error_of(domain.fields["x"], lambda x: x[:2]) < 1e-14


def test_binary_gmsh_41(shared_path):
    sections = {
        "MeshFormat": b"4.1 1 8\n" + struct.pack("<i", 1),
        "Entities": struct.pack("<4Q", 0, 1, 1, 0)
        + b"".join(struct.pack("<i6dQiQ", 1, *[0] * 6, 1, tag, 0) for tag in (7, 3)),
        "Nodes": struct.pack("<4Q3i5Q", 1, 4, 1, 4, 2, 1, 0, 4, 1, 2, 3, 4) + POINTS[1:].tobytes(),
        "Elements": struct.pack("<4Q3i4Q", 2, 3, 1, 3, 1, 1, 1, 1, 1, 1, 2)
        + struct.pack("<3i9Q", 2, 1, 2, 2, 2, 1, 2, 3, 3, 1, 4, 3),
    }
    parts = (b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())
    assert_rectangle(pdeopt.read_mesh(write(shared_path, b"".join(parts))), 3, 7)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_binary_medit(shared_path, precision):
    cells = [("line", [(1, 2)]), ("triangle", TRIANGLES.astype(np.int32))]
    mesh = meshio.Mesh(POINTS.astype(precision), cells, cell_data={"medit:ref": [[7], [3, 3]]})
    assert_rectangle(pdeopt.read_mesh(write(shared_path, mesh, "a.meshb")), 3, 7)


def test_vtu_with_raw_appended_data(shared_path):
    packed = zlib.compress(POINTS[1:].tobytes())
    text = VTU.replace('"2.2"', '"1.0" compressor="vtkZLibDataCompressor"')
    text = text.replace('"ascii">\n0 0 0 2 0 0 2 1 0 0 1 0', '"appended" offset="0   ">')
    head = text.replace("</VTKFile>\n", '<AppendedData encoding="raw">\n _').encode()
    content = head + struct.pack("<4I", 1, 96, 96, len(packed)) + packed
    path = write(shared_path, content + b"\n</AppendedData></VTKFile>", "a.vtu")
    assert_rectangle(pdeopt.read_mesh(path), 3, 7)


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
CUBE = [*SQUARE, *[(x, y, 1) for x, y, _ in SQUARE]]
CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
# The corners, and the corners between which each further node lies, in VTK's order.
SECOND_ORDER = {
    "triangle6": (SQUARE[:3], "01 12 20"),
    "quad8": (SQUARE, "01 12 23 30"),
    "quad9": (SQUARE, "01 12 23 30 02"),
    "tetra10": ([*SQUARE[:3], (0, 0, 1)], "01 12 20 03 13 23"),
    "hexahedron20": (CUBE, CUBE_EDGES),
    "hexahedron27": (CUBE, CUBE_EDGES + " 07 16 05 36 02 46 06"),
}


@pytest.mark.parametrize("kind", SECOND_ORDER)
@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.xdmf"])
def test_nodes_of_curved_cells(shared_path, kind, name):
    def bent(x):
        return x + 0.1 * x[..., :1] ** 2 * (0, 1, 0)

    corners, between = np.array(SECOND_ORDER[kind][0], float), SECOND_ORDER[kind][1].split()
    straight = np.vstack([corners, *(corners[list(map(int, x))].mean(axis=0) for x in between)])
    if COMM.rank == 0:
        mesh = meshio.Mesh(bent(straight), [(kind, [range(len(straight))])], {"x": straight[:, 0]})
        mesh.write(shared_path / name, "gmsh" if name == "a.msh" else None)
    domain = pdeopt.read_mesh(shared_path / name)

    # Each node must be where the bending takes its place in the straight cell.
    field, geometry = domain.fields["x"], domain.mesh.geometry
    linear = fem.functionspace(domain.mesh, ("P", 1)).element.basix_element
    weights = linear.tabulate(0, field.function_space.element.interpolation_points)[0, :, :, 0]
    nodes = geometry.x[geometry.dofmaps[0]]
    vertices = nodes[:, : len(corners)]
    unbent = weights @ (2 * vertices - bent(vertices))
    assert highest(np.abs(bent(unbent) - nodes)) < 1e-14
    assert error_of(field, lambda x: x[0]) < 1e-14


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(shared_path, encoding):
    if encoding == "ASCII" and COMM.size > 1:
        pytest.skip("DOLFINx writes text on one rank only")
    source = with_cell_tags(pdeopt.unit_square(2, cell="quadrilateral"), lambda x: x[0] < 0.5)
    mesh, style = source.mesh, getattr(io.XDMFFile.Encoding, encoding)
    source.cell_tags.name, source.facet_tags.name = "cells", "facets"
    flow = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))), name="flow")
    with io.XDMFFile(COMM, shared_path / "all.xdmf", "w", style) as file:
        file.write_mesh(mesh)
        file.write_meshtags(source.cell_tags, mesh.geometry)
        file.write_meshtags(source.facet_tags, mesh.geometry)
        for time in (1.0, 2.0):
            flow.interpolate(lambda x, time=time: time * x[:2])
            file.write_function(flow, time)
    with io.XDMFFile(COMM, shared_path / "mesh.xdmf", "w", style) as file:
        file.write_mesh(mesh)
    with io.XDMFFile(COMM, shared_path / "facets.xdmf", "w", style) as file:
        file.write_meshtags(source.facet_tags, mesh.geometry)
    COMM.barrier()

    together = pdeopt.read_mesh(shared_path / "all.xdmf")
    apart = pdeopt.read_mesh(shared_path / "mesh.xdmf", shared_path / "facets.xdmf")
    assert midpoints(together, "cell", 1) == [(0.25, 0.25), (0.25, 0.75)]
    assert error_of(together.fields["flow"], lambda x: 2 * x[:2]) < 1e-14
    for domain in (together, apart):
        assert midpoints(domain, "facet", 4) == [(0.25, 1), (0.75, 1)]


def test_files_of_tags_with_their_own_numbering(shared_path):
    def tags(name, points, kind, nodes, values):
        mesh = meshio.Mesh(points, [(kind, nodes)], cell_data={"name_to_read": [values]})
        return write(shared_path, mesh, name)

    mesh = tags("mesh.xdmf", POINTS, "triangle", TRIANGLES, [5, 5])
    cells = tags("cells.vtu", POINTS[::-1], "triangle", 4 - TRIANGLES, [0, 1])
    facets = tags("facets.xdmf", POINTS[1:3, :2], "line", [(0, 1)], [7.0])
    domain = pdeopt.read_mesh(mesh, tags=[cells, facets])
    assert_rectangle(domain, [0, 1], 7)
    assert list(cell_tags_of(domain).groups) == [0, 1]
    assert midpoints(domain.refine(), "facet", 7) == [(0.5, 0), (1.5, 0)]

    other = tags("other.xdmf", 2 * POINTS, "line", [(1, 2)], [7])
    with pytest.raises(pdeopt.MeshError, match=r"other\.xdmf.*not made for.*mesh\.xdmf"):
        pdeopt.read_mesh(mesh, other)
    bare = write(shared_path, meshio.Mesh(POINTS, [("line", [(1, 2)])]), "bare.vtu")
    with pytest.raises(pdeopt.MeshError, match=r"bare\.vtu.*no integer data"):
        pdeopt.read_mesh(mesh, bare)


def test_a_mesh_in_the_xz_plane_keeps_its_coordinates(shared_path):
    mesh = meshio.Mesh(POINTS[:, [0, 2, 1]], [("triangle", TRIANGLES)], cell_data={"tag": [[1, 2]]})
    domain = pdeopt.read_mesh(write(shared_path, mesh, "a.vtu"))
    assert midpoints(domain, "cell", 1) == [(1.333333, 0, 0.333333)]


def test_saved_result():
    fields = pdeopt.read_mesh(STORED / "mixed" / "fields.xdmf").fields
    assert set(fields) == {"state_1", "control", "adjoint_1", "active_set_0", "multiplier_0"}
    assert fields["control"].ufl_shape == (2,)
    assert fields["control"].function_space.ufl_element().sobolev_space == ufl.L2


def test_saved_fields_share_one_grid(shared_path):
    """ParaView shows each grid as a copy of the mesh, and one reader crashes on includes."""
    result = pdeopt.solve(poisson(pdeopt.unit_square(3)))
    result.save(shared_path)
    (grid,) = ElementTree.parse(shared_path / "fields.xdmf").iter("Grid")
    assert [part.tag for part in grid] == ["Topology", "Geometry", *["Attribute"] * 3]
    state = pdeopt.read_mesh(shared_path / "fields.xdmf").fields["state"]
    assert highest(state.x.array) == highest(result.state.x.array)
    with io.XDMFFile(COMM, shared_path / "fields.xdmf", "r") as file:
        assert file.read_mesh().topology.index_map(2).size_global == 18


def test_description(shared_path):
    assert describe(pdeopt.read_mesh(write(shared_path, GMSH_41))).splitlines() == [
        "Cells:        2 (triangle, degree 1)",
        "Nodes:        4",
        "Dimension:    2",
        "Bounding box: [0, 2] x [0, 1]",
        "Cell size:    2.236 to 2.236",
        "Cell tags:",
        '  3  "room"  2 cells',
        "Facet tags:",
        '  7, 8  "côté bas"  1 facet',
        "Untagged:     3 of 4 boundary facets",
        "Fields:",
        "  x          point scalar  0 to 2",
        "  x (cells)  cell scalar   0.666667 to 1.33333",
    ]


NODES_IN_A_ROW = "*Node\n" + "".join(f"{k}, {k}\n" for k in range(1, 21))
SECOND_INSTANCE = "*Instance, name=Plate-2, part=Plate\n*End Instance\n*End Assembly"
BAD_FILES = {
    "empty.msh": (b"", "is empty"),
    "foreign.msh": (b"solid part\n", "not a Gmsh mesh"),
    "truncated.msh": (PLATE.read_bytes()[:60_000], "cut off"),
    "mixed.msh": (OVERLAPPING_GROUPS.replace("5 2 2 1 1 1 4 3", "5 9 2 1 1 1 4 3 2 2 2"), "mixes"),
    "count.msh": (OVERLAPPING_GROUPS.replace("$Nodes\n5", "$Nodes\n50"), "damaged"),
    "lost.msh": (OVERLAPPING_GROUPS.replace("1 4 3\n", "1 6 3\n"), "node 6, which is missing"),
    "comma.mesh": (MEDIT.replace("0.1 9", "0,1 9"), "'0,1' is not a number"),
    "lost.mesh": (MEDIT.replace("1 4 3 3", "0 4 3 3"), "points that are missing"),
    "flat.mesh": (MEDIT.replace("0 1 0.1", "4 2 0.1"), "1 of its 2 cells is degenerate"),
    "bow.inp": ("*Node\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n*Element,type=CPS4\n1,1,2,3,4\n", "tangled"),
    "two.inp": (ABAQUS.replace("*End Assembly", SECOND_INSTANCE), "several parts.*Merge"),
    "cut.inp": (NODES_IN_A_ROW + "*Element, type=T2D2\n1, 1, 2\n", "cut off.*18 of its nodes"),
    "user.inp": (ABAQUS.replace("DC2D3", "U1"), "'U1' are not supported"),
    "short.vtu": (VTU.replace("1.5 0 2.5", "1.5 0"), "has 2 values, not 3"),
    "alone.xdmf": ((STORED / "scalar" / "fields.xdmf").read_bytes(), r"fields\.h5 is missing"),
    "data.h5": ((STORED / "scalar" / "fields.h5").read_bytes(), r"Give the \.xdmf"),
    "text.med": (b"solid part\n", "not a MED file"),
    "text.exo": (b"solid part\n", "not an Exodus file"),
    "short.med": ((SMALL / "salome_style.med").read_bytes()[:9000], "cut off"),
    "short.xml.gz": (gzip.compress(DOLFIN.encode())[:-20], "cut off"),
    "strip.vtk": (VTK.replace("3\n5\n5\n", "3\n5\n6\n"), "meshio cannot read"),
    "part.stl": (b"solid part\n", "Convert it"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_file(shared_path, name, capfd):
    content, cause = BAD_FILES[name]
    with pytest.raises(pdeopt.MeshError, match=rf"{name}.*{cause}"):
        pdeopt.read_mesh(write(shared_path, content, name))
    assert capfd.readouterr() == ("", "")


def test_missing_file():
    with pytest.raises(pdeopt.MeshError, match=r"nowhere\.msh.*no such file"):
        pdeopt.read_mesh("nowhere.msh")
