"""Exodus II, from Cubit, MOOSE and the like. It is netCDF, which SciPy or h5py opens."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from pdeopt.domain.formats.grid import Block, Grid, Kind
from pdeopt.domain.formats.parsing import padded_name, whole
from pdeopt.errors import MeshError
from pdeopt.parallel import Indices

_SHAPES = {
    "SPHERE|CIRCLE|NODE": "point",
    "BAR|BEAM|TRUSS|EDGE": "interval",
    "TRI": "triangle",
    "QUAD|SHELL": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WEDGE": "prism",
    "PYRAMID": "pyramid",
}
# The shape of an element's sides, and the corners of each.
_SIDES = {
    "interval": ("point", "0 1"),
    "triangle": ("interval", "01 12 20"),
    "quadrilateral": ("interval", "01 12 23 30"),
    "tetrahedron": ("triangle", "013 123 032 021"),
    "hexahedron": ("quadrilateral", "0154 1265 2376 0473 0321 4567"),
}
_HEXAHEDRON_20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_VTK_ORDER = {
    Kind("hexahedron", 20): _HEXAHEDRON_20,
    Kind("hexahedron", 27): [*_HEXAHEDRON_20, 23, 24, 25, 26, 21, 22, 20],
}


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh of a file in netCDF's classic format."""
    if content.startswith(b"CDF\x05"):
        raise MeshError("it is in netCDF's format CDF-5. Convert it with nccopy -k netCDF-4")
    if not content.startswith(b"CDF"):
        raise MeshError("it is not an Exodus file, which is netCDF")
    with netcdf_file(io.BytesIO(content)) as file:
        types = {key: getattr(x, "elem_type", b"") for key, x in file.variables.items()}
        return [_grid({key: x.data for key, x in file.variables.items()}, types)]


def read_hdf5(file: Any) -> list[Grid]:
    """The mesh of an open file in netCDF-4, which is HDF5."""
    return [_grid(file, {key: x.attrs.get("elem_type", b"") for key, x in file.items()})]


def _grid(arrays: Mapping[str, Any], types: Mapping[str, Any]) -> Grid:
    axes = arrays.get("coord", [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays])
    if not len(axes):
        raise MeshError("it is netCDF, but has no Exodus coordinates")
    grid = Grid(np.column_stack([x[:] for x in axes]).astype(float), [])
    for k, name in enumerate(_names(arrays, "name_nod_var")):
        if (key := f"vals_nod_var{k + 1}") in arrays and len(arrays[key]):
            grid.point_data[name] = arrays[key][-1].astype(float)[:, None]
        elif len(arrays.get("vals_nod_var", [])):
            grid.point_data[name] = arrays["vals_nod_var"][-1][k].astype(float)[:, None]

    shells = []
    for k, tag, name in _sets(arrays, "eb", "connect"):
        kind = padded_name(types[f"connect{k}"]).upper()
        shape = next((x for start, x in _SHAPES.items() if re.match(start, kind)), None)
        if shape is None:
            raise MeshError(f"its elements of type {kind!r} are not supported")
        nodes = whole(arrays[f"connect{k}"][:]) - 1
        order = _VTK_ORDER.get(Kind(shape, nodes.shape[1]), slice(None))
        block = Block(shape, nodes[:, order], {tag: np.arange(len(nodes))})
        for j, field in enumerate(_names(arrays, "name_elem_var"), 1):
            if len(values := arrays.get(f"vals_elem_var{j}eb{k}", [])):
                block.data[field] = values[-1].astype(float)[:, None]
        _add(grid, block, name)
        shells.append("SHELL" in kind)

    _add_side_sets(arrays, grid, shells)
    for k, tag, name in _sets(arrays, "ns", "node_ns"):
        nodes = whole(arrays[f"node_ns{k}"][:]) - 1
        grid.node_sets |= dict.fromkeys([tag, name] if name else [tag], nodes)
    return grid


def _add_side_sets(arrays: Mapping[str, Any], grid: Grid, shells: list[bool]) -> None:
    blocks = list(grid.blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    sets = [
        (tag, name, whole(arrays[f"elem_ss{k}"][:]) - 1, whole(arrays[f"side_ss{k}"][:]) - 1)
        for k, tag, name in _sets(arrays, "ss", "elem_ss")
    ]
    if any(x.min() < 0 or x.max() >= starts[-1] for _, _, x, _ in sets):
        raise MeshError("its side sets refer to elements that are missing")
    skips = _triangles_count_faces(grid, starts, sets)
    for block, is_shell, start in zip(blocks, shells, starts, strict=False):
        if block.shape not in _SIDES:
            continue
        shape, sides = _SIDES[block.shape]
        corners = np.array([list(map(int, side)) for side in sides.split()])
        faces = 2 * (block.kind.dim == 2 and (is_shell or (skips and block.shape == "triangle")))
        for tag, name, elements, numbers in sets:
            own = (start <= elements) & (elements < start + len(block.nodes))
            if (own & (numbers < faces)).any():
                grid.notices.append(f"the side set {tag} loses the faces of shells that it lists")
            own &= numbers >= faces
            nodes = block.nodes[elements[own, None] - start, corners[numbers[own] - faces]]
            if len(nodes):
                _add(grid, Block(shape, nodes, {tag: np.arange(len(nodes))}), name)


def _triangles_count_faces(
    grid: Grid, starts: Indices, sets: list[tuple[int, str, Indices, Indices]]
) -> bool:
    """Whether a triangle's edges are sides 3 to 5, as is standard in 3D. libMesh has 1 to 3."""
    assert grid.points is not None
    is_triangle = np.array([block.shape == "triangle" for block in grid.blocks])
    used = {
        number
        for _, _, elements, numbers in sets
        for number in numbers[is_triangle[np.searchsorted(starts, elements, "right") - 1]].tolist()
    }
    if grid.points.shape[1] < 3 or not used:
        return False
    if used == {2}:
        grid.notices.append(
            "side 3 of a triangle is taken as its first edge, though libMesh means the last. "
            "Check the side sets"
        )
    return max(used) > 2 or used == {2}


def _sets(arrays: Mapping[str, Any], kind: str, stem: str) -> Iterator[tuple[int, int, str]]:
    """The position, number and name of each block or set that has members."""
    names = _names(arrays, f"{kind}_names")
    numbers = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
    found = (re.fullmatch(rf"{stem}(\d+)", key) for key in arrays)
    for k in sorted(int(match[1]) for match in found if match):
        number = numbers[k - 1] if k <= len(numbers) else k
        yield k, int(number), names[k - 1] if k <= len(names) else ""


def _names(arrays: Mapping[str, Any], key: str) -> list[str]:
    return [padded_name(row) for row in arrays[key][:]] if key in arrays else []


def _add(grid: Grid, block: Block, name: str) -> None:
    grid.blocks.append(block)
    if name:
        grid.names.setdefault((block.kind.dim, name), []).extend(block.groups)
