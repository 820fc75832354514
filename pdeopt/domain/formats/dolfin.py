"""The XML files of legacy FEniCS: meshes, mesh functions and collections of values."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid, grouped
from pdeopt.domain.formats.parsing import integers, numbers, whole, xml_tree
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
_TAGS = ("mesh_function", "meshfunction", "mesh_value_collection")
_MISFIT = "it was not made for this mesh"


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh, if there is one, and then a grid for each set of values."""
    root = xml_tree(content, "dolfin", "a DOLFIN XML")
    # Newer mesh functions only wrap a collection.
    items = [x for x in root.iter() if x.tag in _TAGS and len(x) and x[0].tag not in _TAGS]
    values = [Grid(None, [], from_mesh=partial(_values, item, path)) for item in items]
    mesh = root.find("mesh")
    if mesh is None and not values:
        raise MeshError("it holds neither a mesh nor a mesh function. Save Functions as XDMF")
    return values if mesh is None else [_mesh(mesh), *values]


def _mesh(mesh: Element) -> Grid:
    shape = mesh.attrib["celltype"]
    if shape not in _SIMPLICES:
        raise MeshError(f"its cells are no simplices but of type {shape}. Save it as XDMF")
    corners = [f"v{k}" for k in range(_SIMPLICES.index(shape) + 1)]
    points = _by_index(mesh.findall("vertices")[0], *"xyz"[: int(mesh.attrib["dim"])])
    return Grid(points, [Block(shape, whole(_by_index(mesh.findall("cells")[0], *corners)))])


def _columns(parent: Element, *keys: str) -> Array:
    if len(parent) != int(parent.get("size", len(parent))):
        raise MeshError(f"it is damaged: <{parent.tag}> has not {parent.get('size')} entries")
    text = " ".join(child.attrib[key] for child in parent for key in keys)
    return numbers(text.replace("true", "1").replace("false", "0")).reshape(-1, len(keys))


def _by_index(parent: Element, *keys: str) -> Array:
    table = _columns(parent, "index", *keys)
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise MeshError(f"it is damaged: the indices in <{parent.tag}> do not count from 0")
    return table[:, 1:]


def _values(item: Element, path: Path, mesh: Grid) -> Grid:
    """The entities that the values belong to, by their vertices."""
    dim = int(item.attrib["dim"])
    cells, *others = mesh.of_dimension(mesh.dim)
    if others or cells.shape not in _SIMPLICES or cells.kind.degree > 1 or dim > mesh.dim:
        raise MeshError(_MISFIT)
    # DOLFIN sorts a cell's vertices, and has the facet opposite vertex k as its facet k.
    local = list(combinations(range(mesh.dim + 1), dim + 1))[:: -1 if dim else 1]
    entities = np.sort(cells.nodes, axis=1)[:, local]
    grid = Grid(None, [])
    if item.tag == "mesh_value_collection":
        table = _columns(item, "cell_index", "local_entity", "value")
        places, values = whole(table[:, :2]), table[:, 2]
        if places.min() < 0 or (places >= entities.shape[:2]).any():
            raise MeshError(_MISFIT)
        nodes = entities[places[:, 0], places[:, 1]]
    else:
        values = _by_index(item, "value").ravel()
        assert mesh.points is not None
        if dim == 0:
            nodes = np.arange(len(mesh.points))[:, None]
        elif dim == mesh.dim:
            nodes = cells.nodes
        else:
            nodes = _numbered(entities.reshape(-1, dim + 1), values, grid)
        if len(nodes) != len(values):
            raise MeshError(f"it has {len(values)} values for {len(nodes)} entities: {_MISFIT}")

    block = Block(_SIMPLICES[dim], nodes)
    if item.get("type") in ("double", "float") and dim == mesh.dim:
        block.data[path.name.partition(".")[0]] = values[:, None]
    else:
        block.groups = grouped(integers(values))
        if dim < mesh.dim - 1:
            block.groups.pop(0, None)
    return replace(grid, blocks=[block])


def _numbered(entities: Indices, values: Array, grid: Grid) -> Indices:
    """The distinct edges or faces, in the order of the values.

    Older versions of DOLFIN count them as the cells meet them, and newer ones by their vertices.
    The file does not say which. In the wrong order the tags are scattered all over the mesh.
    """
    distinct, first, cells = np.unique(entities, axis=0, return_index=True, return_counts=True)
    if len(distinct) != len(values):
        return distinct
    tags, tag, sizes = np.unique(values, return_inverse=True, return_counts=True)
    # Only the value of the untagged entities is all over the mesh anyway.
    marked = tag != sizes.argmax()

    def scatter(order: Indices) -> tuple[int, int]:
        inner = int((cells[order][marked] > 1).sum())
        return inner + len(np.unique((distinct[order] * len(tags) + tag[:, None])[marked])), inner

    best, other = sorted([np.arange(len(first)), np.argsort(first)], key=scatter)
    is_plain = (
        scatter(best)[1] == 0 < scatter(other)[1] or 4 * scatter(best)[0] < 3 * scatter(other)[0]
    )
    if not is_plain and (tag[np.argsort(best)] != tag[np.argsort(other)]).any():
        grid.notices.append(
            "a mesh function does not show which version of DOLFIN numbered its entities. "
            "Check the tags, or save them as XDMF"
        )
    return distinct[best]
