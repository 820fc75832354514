"""VTK's XML format for unstructured grids: text, base64 or raw, compressed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from pdeopt.domain.formats.grid import Block, Data, Grid
from pdeopt.domain.formats.parsing import integers, numbers, whole, xml_tree
from pdeopt.errors import MeshError

_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_POLY_LINE, _POLYGON, _PIXEL, _VOXEL, _LAGRANGE_HEXAHEDRON = 4, 7, 8, 11, 72
_POLYGONAL = {
    (_POLY_LINE, 2): "interval",
    (_POLYGON, 3): "triangle",
    (_POLYGON, 4): "quadrilateral",
}
_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
BOOKKEEPING = {"vtkGhostType", "vtkOriginalCellIds", "vtkOriginalPointIds"}
_MERGE = "In ParaView, apply Clean to Grid and save it as one .vtu file"


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh with its data."""
    arrays = _Arrays(content)
    root = arrays.root
    if root.get("type") != "UnstructuredGrid":
        raise MeshError(f"it holds a VTK {root.get('type')}, not an UnstructuredGrid. {_MERGE}")
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:
        raise MeshError(f"it has {len(pieces)} pieces. {_MERGE}")
    piece = pieces[0]
    point_count, cell_count = (int(piece.attrib[f"NumberOf{x}"]) for x in ("Points", "Cells"))
    if not cell_count:
        return [Grid(None, [])]

    def data(section: str, count: int) -> Data:
        return {
            name: arrays.table(item, count)
            for item in piece.findall(f"{section}/DataArray")
            if (name := item.get("Name", section)) not in BOOKKEEPING
            and item.get("type") not in ("String", "Bit")
        }

    points = arrays.table(piece.findall("Points/DataArray")[0], point_count).astype(float)
    grid = Grid(points, [], data("PointData", point_count))
    cells = {item.get("Name"): item for item in piece.findall("Cells/DataArray")}
    ends, types = (whole(arrays.table(cells[x], cell_count)).ravel() for x in ("offsets", "types"))
    connectivity = whole(arrays.table(cells["connectivity"], ends[-1])).ravel()
    sizes, cell_data = np.diff(ends, prepend=0), data("CellData", cell_count)
    for code in np.unique(types).tolist():
        for size in np.unique(sizes[types == code]).tolist():
            shape = _SHAPES.get(code) or _POLYGONAL.get((code, size))
            if shape is None:
                raise MeshError(
                    f"its cells of VTK type {code} are not supported. "
                    "In ParaView, apply Tetrahedralize"
                )
            order = np.arange(size)
            if code in (_PIXEL, _VOXEL):
                order = np.array([0, 1, 3, 2, 4, 5, 7, 6])[:size]
            # Version 2.1 of the format swapped two edges.
            if (code, size) == (_LAGRANGE_HEXAHEDRON, 27) and float(root.get("version", 0)) < 2.1:
                order[[18, 19]] = 19, 18
            rows = np.flatnonzero((types == code) & (sizes == size))
            nodes = connectivity[ends[rows, None] - size + order]
            grid.blocks.append(Block(shape, nodes, data={n: v[rows] for n, v in cell_data.items()}))
    return [grid]


class _Arrays:
    """The XML tree of a file, and the values of its DataArray elements."""

    def __init__(self, content: bytes) -> None:
        self._appended, self._raw = b"", False
        # Raw appended data is not valid XML.
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            end = content.rfind(b"</AppendedData>")
            if end < 0:
                raise MeshError("it is cut off before </AppendedData>")
            self._appended, self._raw = content[start.end() : end], b"raw" in start[1]
            content = content[: start.start()] + content[end + len("</AppendedData>") :]
        self.root = xml_tree(content, "VTKFile", "a VTU")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))
        self._offsets = [int(x.attrib["offset"]) for x in self.root.findall(".//*[@offset]")]

    def table(self, item: Element, rows: int) -> npt.NDArray[Any]:
        """The values, which must fill this many rows."""
        dtype, style = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        values: npt.NDArray[Any]
        if style == "ascii":
            values = numbers(text)
            if dtype.kind != "f":
                values = integers(values)
        elif style == "binary":
            values = np.frombuffer(self._unpacked(_from_base64(text.encode())), dtype)
        else:
            start = int(item.attrib["offset"])
            end = min((offset for offset in self._offsets if offset > start), default=None)
            stored = self._appended[start:end]
            values = np.frombuffer(
                self._unpacked(stored if self._raw else _from_base64(stored)), dtype
            )
        width = int(item.get("NumberOfComponents") or 1)
        if values.size != rows * width:
            raise MeshError(
                f"it is damaged: the array {item.get('Name', 'Points')!r} has {values.size} "
                f"values, not {rows * width}"
            )
        return values.reshape(rows, width)

    def _dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(">" if self._order == ">" else "<")

    def _unpacked(self, stored: bytes) -> bytes:
        word = self._header.itemsize
        first = int(np.frombuffer(stored, self._header, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            return stored[word : word + first]
        if compressor not in _DECOMPRESSORS:
            raise MeshError(f"its {compressor} is not supported. Save it with ZLib compression")
        sizes = np.frombuffer(stored, self._header, first, 3 * word).astype(np.int64)
        ends = (3 + first) * word + np.cumsum(sizes)
        decompress = _DECOMPRESSORS[compressor]
        return b"".join(decompress(stored[a:b]) for a, b in zip(ends - sizes, ends, strict=True))


def _from_base64(text: bytes) -> bytes:
    # Some writers encode the header on its own, which leaves padding in the middle.
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
