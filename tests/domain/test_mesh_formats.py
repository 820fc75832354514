"""Legacy VTK, DOLFIN XML, MED and Exodus, with their groups."""

import gzip
import shutil
from itertools import combinations, product

import h5py
import meshio
import numpy as np
import pytest

import pdeopt
from tests.domain.mesh_helpers import (
    SMALL,
    assert_rectangle,
    error_of,
    exodus_file,
    held,
    midpoints,
    write,
)
from tests.domain.mesh_samples import DOLFIN, VTK
from tests.helpers import COMM

RECTANGLE = np.array([(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)], dtype=float)


def test_vtk_names_its_fields_as_paraview_shows_them(shared_path):
    domain = pdeopt.read_mesh(write(shared_path, VTK, "a.vtk"))
    assert error_of(domain.fields["to the left"], lambda x: x[0]) < 1e-14


@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_binary_vtk(shared_path, version):
    cells = [("line", [(0, 1)]), ("triangle", [(0, 1, 2), (0, 2, 3)])]
    mesh = meshio.Mesh(RECTANGLE, cells, cell_data={"tag": [np.int32([7]), np.int32([3, 3])]})
    if COMM.rank == 0:
        meshio.vtk.write(shared_path / "a.vtk", mesh, version)
        # As VTK names the type, and as Gmsh ends the file.
        content = (shared_path / "a.vtk").read_bytes().replace(b"vtktypeint32", b"int")
        (shared_path / "a.vtk").write_bytes(content[:-1])
    assert_rectangle(pdeopt.read_mesh(shared_path / "a.vtk"), 3, 7)


@pytest.mark.parametrize(
    ("dataset", "centre"),
    [
        (
            "POLYDATA\nPOINTS 4 float\n0 0 0 2 0 0 2 1 0 0 1 0\nPOLYGONS 2 8\n3 0 1 2\n3 0 2 3",
            (0.666667, 0.666667),
        ),
        ("STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1", (1.5, 0.5)),
    ],
)
def test_vtk_surfaces_and_images(shared_path, dataset, centre):
    text = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {dataset}\n"
    text += "CELL_DATA 2\nSCALARS m int\n1 2"
    assert midpoints(pdeopt.read_mesh(write(shared_path, text, "a.vtk")), "cell", 2) == [centre]


def xml(tag, attributes, name, rows):
    entries = (" ".join(f'{k}="{v}"' for k, v in row.items()) for row in rows)
    body = "".join(f'<{name} index="{k}" {x}/>' for k, x in enumerate(entries))
    return f'<{tag} {attributes} size="{len(rows)}">{body}</{tag}>'


def mesh_function(dim, values):
    body = xml(
        "mesh_function", f'type="uint" dim="{dim}"', "entity", [{"value": x} for x in values]
    )
    return f"<dolfin>{body}</dolfin>"


@pytest.mark.parametrize("is_sorted", [False, True], ids=["old", "new"])
def test_dolfin_convert_with_either_numbering_of_the_facets(shared_path, is_sorted):
    points = [(i, j) for j, i in product(range(4), range(4))]
    cells = [(k, k + d, k + 5) for k in range(11) if k % 4 < 3 for d in (1, 4)]
    edges = list(dict.fromkeys(e for cell in cells for e in list(combinations(cell, 2))[::-1]))
    edges = sorted(edges) if is_sorted else edges
    vertices = xml("vertices", "", "vertex", [{"x": x, "y": y} for x, y in points])
    triangles = xml("cells", "", "triangle", [{f"v{k}": x[k] for k in range(3)} for x in cells])
    text = f'<dolfin><mesh celltype="triangle" dim="2">{vertices}{triangles}</mesh></dolfin>'
    left = [7 * (a % 4 == b % 4 == 0) for a, b in edges]
    write(shared_path, mesh_function(1, left), "a_facet_region.xml")
    write(
        shared_path, gzip.compress(mesh_function(2, range(18)).encode()), "a_physical_region.xml.gz"
    )
    domain = pdeopt.read_mesh(write(shared_path, gzip.compress(text.encode()), "a.xml.gz"))
    assert midpoints(domain, "facet", 7) == [(0, 0.5), (0, 1.5), (0, 2.5)]
    assert midpoints(domain, "cell", 2) == [(1.666667, 0.333333)]


def test_dolfin_mesh_functions_as_tags(shared_path):
    mesh = write(shared_path, DOLFIN, "a.xml")
    corner = write(shared_path, mesh_function(0, [0, 0, 0, 5]), "corner.xml")
    assert held(pdeopt.read_mesh(mesh, corner), 5) == [(0, 1)]
    with pytest.raises(pdeopt.MeshError, match=r"other\.xml.*4 values for 5 entities"):
        pdeopt.read_mesh(mesh, write(shared_path, mesh_function(1, [0, 0, 0, 5]), "other.xml"))
    with pytest.raises(pdeopt.MeshError, match="pass it as tags="):
        pdeopt.read_mesh(corner)
    with pytest.warns(UserWarning, match="which version of DOLFIN"):
        pdeopt.read_mesh(mesh, write(shared_path, mesh_function(1, [0, 0, 0, 0, 5]), "vague.xml"))


def test_med_groups_of_several_families_and_of_nodes(shared_path):
    path = shared_path / "a.med"
    if COMM.rank == 0:
        shutil.copyfile(SMALL / "salome_style.med", path)
        with h5py.File(path, "r+") as file:
            del file["FAS/mesh/ELEME"]
            file.create_group("FAS/mesh/ELEME/bare").attrs["NUM"] = -8
            for key, number, names in (
                ("ELEME/a", -6, ["pièce", "steel"]),
                ("ELEME/b", -7, ["pièce"]),
                ("NOEUD/c", 1, ["pin"]),
            ):
                padded = np.array([name.encode().ljust(80) for name in names])
                file[f"FAS/mesh/{key}/GRO/NOM"] = padded[:, None].view(np.int8)
                file[f"FAS/mesh/{key}"].attrs["NUM"] = number
            next(iter(file["ENS_MAA/mesh"].values()))["NOE/FAM"] = [0, 0, 1, 0]
    domain = pdeopt.read_mesh(path)
    assert len(midpoints(domain, "cell", "pièce")) == 2
    assert midpoints(domain, "cell", "steel") == [(0.666667, 0.333333)]
    assert midpoints(domain, "facet", -8) == [(0, 0.5)]
    assert held(domain, "pin") == [(1, 1)]


def test_med_fields(shared_path):
    cells = [("line", [(0, 1)]), ("triangle", [(0, 1, 2), (0, 2, 3)])]
    data = {"centre": [[1.0], [4 / 3, 2 / 3]], "jumps": [np.ones((1, 2, 1)), np.ones((2, 3, 1))]}
    path = write(shared_path, meshio.Mesh(RECTANGLE, cells, {"x": RECTANGLE[:, 0]}, data), "a.med")
    with pytest.warns(UserWarning, match="'jumps' is skipped"):
        fields = pdeopt.read_mesh(path).fields
    assert max(error_of(fields[name], lambda x: x[0]) for name in ("x", "centre")) < 1e-14


@pytest.mark.parametrize("hdf5", [False, True])
def test_exodus_blocks_side_sets_and_node_sets(shared_path, hdf5):
    blocks = [(10, "room", "TRI3", [(1, 2, 3)]), (20, "", "tri", [(1, 3, 4)])]
    sides = [(7, "côté bas", [1], [1]), (8, "", [2, 1], [3, 2])]
    nodes = [(9, "top", [3, 4]), (10, "", [2]), (7, "", [4])]
    path = exodus_file(shared_path / "a.e", RECTANGLE[:, :2], blocks, sides, nodes, hdf5)
    domain = pdeopt.read_mesh(path)
    assert_rectangle(domain, ["room", 20], "côté bas")
    assert midpoints(domain, "facet", 8) == [(0, 0.5), (2, 0.5)]
    assert midpoints(domain, "facet", "top") == [(1, 1)]
    assert error_of(domain.fields["x"], lambda x: x[0]) < 1e-14
    assert [held(domain, on) for on in (9, 10, "nodes 7")] == [[(0, 1), (2, 1)], [(2, 0)], [(0, 1)]]


@pytest.mark.parametrize(
    ("kind", "sides"),
    [
        ("TRI3", [1, 2]),
        ("TRI3", [3, 4]),
        ("TRISHELL3", [3, 4]),
        ("QUAD4", [1, 2]),
        ("SHELL4", [3, 4]),
    ],
)
def test_exodus_edges_in_space(shared_path, kind, sides):
    block = (1, "", kind, [range(1, 1 + int(kind[-1]))])
    domain = pdeopt.read_mesh(
        exodus_file(shared_path / "a.g", RECTANGLE, [block], [(5, "", [1, 1], sides)])
    )
    assert midpoints(domain, "facet", 5) == [(1, 0), (2, 0.5)]


def test_exodus_faces_and_nodes_of_a_curved_brick(shared_path):
    """The nodes and sides are those of the figures in the format's manual."""
    places = "000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012"
    places += " 111 110 112 011 211 101 121"
    points = np.array([list(map(float, x)) for x in places.split()])
    sides = [(k, "", [1], [k]) for k in range(1, 7)]
    for count in (8, 20, 27):
        block = (1, "", "HEX", [range(1, count + 1)])
        domain = pdeopt.read_mesh(exodus_file(shared_path / "a.exo", points, [block], sides))
        centres = [midpoints(domain, "facet", k)[0] for k in range(1, 7)]
        assert centres == [(1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1), (1, 1, 0), (1, 1, 2)]
        assert midpoints(domain.refine(), "cell", 1) == list(product((0.5, 1.5), repeat=3))


def test_exodus_faces_of_a_tetrahedron(shared_path):
    points, sides = (
        np.vstack([np.zeros(3), 3 * np.eye(3)]),
        [(k, "", [1], [k]) for k in range(1, 5)],
    )
    path = exodus_file(shared_path / "a.exo", points, [(1, "", "TETRA", [(1, 2, 3, 4)])], sides)
    centres = [midpoints(pdeopt.read_mesh(path), "facet", k)[0] for k in range(1, 5)]
    assert centres == [(1, 0, 1), (1, 1, 1), (0, 1, 1), (1, 1, 0)]
