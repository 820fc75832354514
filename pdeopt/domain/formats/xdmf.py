"""XDMF, as meshio, DOLFINx and legacy FEniCS write it, with its data in HDF5 files or inline."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from pdeopt.domain.formats.grid import Block, Data, Grid, Kind
from pdeopt.domain.formats.parsing import integers, leading_run, numbers, whole, xml_tree
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_MIXED_TYPES = {
    "point": {1: 1},
    "interval": {2: 2, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 37: 8, 35: 9},
    "tetrahedron": {6: 4, 38: 10},
    "hexahedron": {9: 8, 48: 20, 50: 27},
    "prism": {8: 6, 40: 15, 41: 18},
    "pyramid": {7: 5, 39: 13},
}
_MIXED = {code: Kind(shape, n) for shape, x in _MIXED_TYPES.items() for code, n in x.items()}


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh, then the grids that hold tags or fields. A time series gives its last values."""
    file = _File(xml_tree(content, "Xdmf", "an XDMF"), path.parent)
    grids = [file.grid(element, wanted) for element, wanted in _uniform(file.root.find("Domain"))]
    if not grids:
        raise MeshError("it has no Grid")

    def size(grid: Grid) -> tuple[int, int]:
        return grid.dim, sum(len(block.nodes) for block in grid.blocks)

    mesh = max(grids, key=size)
    return [mesh, *(grid for grid in grids if grid is not mesh)]


def _uniform(parent: Element | None) -> Iterator[tuple[Element, list[Element]]]:
    """Each plain grid with its attributes, less those that a later time step replaces."""
    if parent is None:
        return
    temporal = parent.get("CollectionType", "").lower() == "temporal"
    seen: set[str | None] = set()
    for k, grid in enumerate(parent.findall("Grid")[:: -1 if temporal else 1]):
        if grid.find("Grid") is not None or grid.get("GridType") == "Collection":
            if not (temporal and k):
                yield from _uniform(grid)
            continue
        wanted = [item for item in grid.findall("Attribute") if item.get("Name") not in seen]
        if wanted or not (temporal and k):
            yield grid, wanted
        if temporal:
            seen.update(item.get("Name") for item in wanted)


class _File:
    """An XDMF tree, and the arrays that it points to."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self._folder = folder
        self._arrays: dict[Element, npt.NDArray[Any]] = {}

    def grid(self, element: Element, attributes: list[Element]) -> Grid:
        topology, geometry = self._part(element, "Topology"), self._part(element, "Geometry")
        if topology is None:
            raise MeshError(f"its grid {element.get('Name')!r} has no Topology")
        points = None if geometry is None else self._points(geometry)
        grid = Grid(points, list(self._blocks(topology)))
        ends = np.cumsum([0, *(len(block.nodes) for block in grid.blocks)])
        cell_data: Data = {}
        for item in attributes:
            name, centre = item.get("Name", "data"), item.get("Center", "Node").lower()
            if item.get("ItemType") == "FiniteElementFunction":
                self._checkpoint(item, grid, cell_data)
            elif centre == "cell":
                cell_data[name] = _rows(self._first(item), ends[-1], name)
            elif centre == "node" and points is not None:
                grid.point_data[name] = _rows(self._first(item), len(points), name)
        # As text, DOLFINx's meshtags do not say that they are integers.
        if element.find("Topology") is not None and element.find("{*}include") is not None:
            cell_data |= {k: whole(x) for k, x in cell_data.items() if (x % 1 == 0).all()}
        for block, start, end in zip(grid.blocks, ends, ends[1:], strict=False):
            block.data = {name: values[start:end] for name, values in cell_data.items()}
        return grid

    def _part(self, grid: Element, tag: str) -> Element | None:
        """The grid's own Topology or Geometry, or the one that it includes."""
        if (own := grid.find(tag)) is not None:
            return self._referred(own)
        for include in grid.findall("{*}include"):
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            owner, _, last = pointer.rpartition("/")
            if tag in last and not include.get("href"):
                return self._find(f"{owner}/{tag}")
        return None

    def _referred(self, element: Element) -> Element | None:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self._find((element.text or "").strip() if reference == "XML" else reference)

    def _find(self, xpath: str) -> Element | None:
        # ElementTree counts positions before it filters, and takes the first match anyway.
        return self.root.find("." + xpath.removeprefix("/Xdmf").replace("[1]", ""))

    def _points(self, geometry: Element) -> Array:
        style = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if style in ("X_Y", "X_Y_Z"):
            columns = [self._array(item).ravel() for item in geometry.findall("DataItem")]
            return np.column_stack(columns).astype(float)
        if style not in ("X", "XY", "XYZ"):
            raise MeshError(f"its geometry of type {style} is not supported")
        values = self._first(geometry)
        table = values if values.ndim == 2 else values.reshape(-1, len(style))
        return table.astype(float, copy=False)

    def _blocks(self, topology: Element) -> Iterator[Block]:
        style = topology.get("TopologyType") or topology.get("Type") or ""
        shape = next((x for key, x in _SHAPES.items() if style.lower().startswith(key)), None)
        if shape is None and style.lower() != "mixed":
            raise MeshError(
                f"its topology of type {style!r} is not supported. Save it as an unstructured grid"
            )
        nodes = whole(self._first(topology))
        if shape is None:
            yield from _mixed(nodes.ravel())
        elif nodes.size:
            width = topology.get("NodesPerElement") or style.partition("_")[2]
            if nodes.ndim != 2:
                nodes = nodes.reshape(-1, int(width or Kind(shape, 0).corners))
            yield Block(shape, nodes - int(topology.get("BaseOffset", 0)))

    def _checkpoint(self, item: Element, grid: Grid, cell_data: Data) -> None:
        """A function from legacy FEniCS's `write_checkpoint`, if it is P1 or DG0."""
        element = item.get("ElementFamily"), item.get("ElementDegree")
        if element not in (("CG", "1"), ("DG", "0")) or grid.points is None:
            return
        dofs, vector = (self._array(part).ravel() for part in item.findall("DataItem")[:2])
        name, cells = item.get("Name", "data"), grid.blocks[0].nodes
        values = vector[whole(dofs)].reshape(len(cells), -1)
        if element == ("DG", "0"):
            cell_data[name] = values
        else:
            by_node = values.reshape(len(cells), -1, cells.shape[1]).transpose(0, 2, 1)
            grid.point_data[name] = np.full((len(grid.points), by_node.shape[2]), np.nan)
            grid.point_data[name][cells] = by_node

    def _first(self, parent: Element) -> npt.NDArray[Any]:
        item = parent.find("DataItem")
        if item is None or (item := self._referred(item)) is None:
            raise MeshError(f"it is damaged: a {parent.tag} has no DataItem")
        return self._array(item)

    def _array(self, item: Element) -> npt.NDArray[Any]:
        if item not in self._arrays:
            self._arrays[item] = self._load(item)
        return self._arrays[item]

    def _load(self, item: Element) -> npt.NDArray[Any]:
        if item.get("ItemType", "Uniform") != "Uniform":
            raise MeshError(f"its DataItem of type {item.get('ItemType')} is not supported")
        text, style = (item.text or "").strip(), item.get("Format", "XML").upper()
        number = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        if style == "HDF":
            values = self._dataset(text)
        elif style == "BINARY":
            order = ">" if item.get("Endian") == "Big" else "<"
            code = {"float": "f", "uint": "u", "uchar": "u"}.get(number, "i")
            size = 1 if "char" in number else item.get("Precision", 4)
            values = np.fromfile(
                self._beside(text), f"{order}{code}{size}", offset=int(item.get("Seek", 0))
            )
        else:
            values = numbers(text)
            if number != "float":
                values = integers(values)
        shape = tuple(map(int, item.get("Dimensions", "").split())) or values.shape
        if values.size != np.prod(shape):
            source = "an array" if style == "XML" else text
            raise MeshError(
                f"it is damaged or does not fit its data: {source} has {values.size} values, "
                f"not {np.prod(shape)}"
            )
        return values.reshape(shape)

    def _dataset(self, address: str) -> npt.NDArray[Any]:
        # DOLFINx's own HDF5 may lack the gzip filter that meshio uses.
        # h5py may bring a second HDF5, so only runs that need it load it.
        import h5py

        parts = re.fullmatch(r"(.+):(/.*)", address) or re.fullmatch(r"(.+?):(.*)", address)
        if parts is None:
            raise MeshError(f"it is damaged: {address!r} names no HDF5 dataset")
        path = self._beside(parts[1])
        try:
            with h5py.File(path, "r", locking=False) as file:
                return np.asarray(file[parts[2]])
        except KeyError as error:
            raise MeshError(f"its data file {path.name} has no dataset {parts[2]}") from error
        except OSError as error:
            raise MeshError(
                f"its data file {path.name} is cut off, damaged or still being written ({error})"
            ) from error

    def _beside(self, name: str) -> Path:
        # Some writers store the folder that the file was in at the time.
        for path in (self._folder / name, self._folder / re.split(r"[/\\]", name)[-1]):
            if path.is_file():
                return path
        raise MeshError(f"its data file {name} is missing. Keep it in the same folder")


def _mixed(values: Indices) -> Iterator[Block]:
    while len(values):
        if values[0] not in _MIXED:
            raise MeshError(f"its cells of XDMF type {values[0]} are not supported")
        kind = _MIXED[values[0]]
        # Points and lines have their number of nodes after the type.
        head = 2 if values[0] in (1, 2) else 1
        if head == 2 and values[1] != kind.nodes:
            raise MeshError(f"its polylines of {values[1]} points are not supported")
        rows = leading_run(values, head + kind.nodes, slice(head))
        yield Block(kind.shape, rows[:, head:])
        values = values[rows.size :]


def _rows(values: npt.NDArray[Any], count: int, name: str) -> npt.NDArray[Any]:
    if len(values) != count and (values.ndim > 1 or not count or len(values) % count):
        raise MeshError(f"it is damaged: {name!r} has {len(values)} values, not {count}")
    return values.reshape(count, -1) if count else values
