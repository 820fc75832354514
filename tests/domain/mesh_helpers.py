"""What the tests of mesh files share."""

from pathlib import Path

import h5py
import meshio
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.io import netcdf_file

from pdeopt.discretization.spaces.numbering import components
from pdeopt.discretization.spaces.regions import select_boundary
from pdeopt.domain.domain import cell_tags_of, facet_tags_of
from tests.helpers import COMM, highest

SMALL = Path(__file__).parent / "meshes"


def write(folder, content, name="mesh.msh"):
    path = folder / name
    if COMM.rank == 0:
        if isinstance(content, meshio.Mesh):
            content.write(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def midpoints(domain, kind, label):
    """Of the tagged cells or facets on all ranks, sorted. This needs no compiled form."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim - (kind == "facet")
    entities = (facet_tags_of if kind == "facet" else cell_tags_of)(domain).entities(label)
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    found = meshes.compute_midpoints(mesh, dim, owned)[:, : mesh.geometry.dim]
    return sorted(map(tuple, np.vstack(COMM.allgather(found)).round(6).tolist()))


def error_of(field, formula):
    x = field.function_space.tabulate_dof_coordinates().T
    return highest(np.abs(field.x.array - np.transpose(formula(x)).ravel()))


def assert_rectangle(domain, cells, lower_side):
    assert midpoints(domain, "cell", cells) == [(0.666667, 0.666667), (1.333333, 0.333333)]
    assert midpoints(domain, "facet", lower_side) == [(1, 0)]


def exodus_file(path, points, blocks, side_sets=(), node_sets=(), hdf5=False):
    """Write an Exodus file, with a field "x" in two steps.

    A block is (number, name, type, nodes), a side set (number, name, elements, sides), and a node
    set (number, name, nodes). All count from 1.
    """
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", np.transpose(points), strict=False)}
    arrays |= {"vals_nod_var1": np.outer([0, 1], arrays["coordx"]), "name_nod_var": ["x"]}
    types = {f"connect{k}": block[2] for k, block in enumerate(blocks, 1)}
    for kind, sets, stems in (
        ("eb", [(*block[:2], block[3]) for block in blocks], ["connect"]),
        ("ss", side_sets, ["elem_ss", "side_ss"]),
        ("ns", node_sets, ["node_ns"]),
    ):
        for k, (number, name, *tables) in enumerate(sets, 1):
            arrays |= {f"{x}{k}": np.int32(table) for x, table in zip(stems, tables, strict=True)}
            arrays[f"{kind}_prop1"] = np.int32([*arrays.get(f"{kind}_prop1", []), number])
            arrays.setdefault(f"{kind}_names", []).append(name)
    for key in (key for key in arrays if "name" in key):
        arrays[key] = np.array([x.encode() for x in arrays[key]], "S33")[:, None].view("S1")
    if COMM.rank == 0 and hdf5:
        with h5py.File(path, "w") as file:
            file.update(arrays | {"num_nodes": np.zeros(len(points))})
            for key, name in types.items():
                file[key].attrs["elem_type"] = np.bytes_(name)
    elif COMM.rank == 0:
        with netcdf_file(path, "w", version=2) as file:
            for key, values in arrays.items():
                axes = [f"{key}_{k}" for k in range(values.ndim)]
                for axis, size in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, size)
                file.createVariable(key, values.dtype, axes)[:] = values
            for key, name in types.items():
                file.variables[key].elem_type = name
    return path


def held(domain, on, degree=1):
    """The dof points that a boundary condition selects, on all ranks. This compiles nothing."""
    space = fem.functionspace(domain.mesh, ("P", degree))
    part = components(space)[0]
    found = space.tabulate_dof_coordinates()[select_boundary(domain, part, on).dofs(part)]
    gathered = np.vstack(COMM.allgather(found[:, : domain.mesh.geometry.dim]))
    return sorted(set(map(tuple, gathered.round(6).tolist())))
