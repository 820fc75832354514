"""Medit's formats: .mesh is text and .meshb is binary. References are the tags."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid, Kind, grouped
from pdeopt.domain.formats.parsing import Stream
from pdeopt.errors import MeshError
from pdeopt.parallel import Indices

# Each keyword with its code in binary files.
_ELEMENTS = {
    "edges": (5, Kind("interval", 2)),
    "triangles": (6, Kind("triangle", 3)),
    "quadrilaterals": (7, Kind("quadrilateral", 4)),
    "tetrahedra": (8, Kind("tetrahedron", 4)),
    "prisms": (9, Kind("prism", 6)),
    "hexahedra": (10, Kind("hexahedron", 8)),
    "trianglesp2": (24, Kind("triangle", 6)),
    "edgesp2": (25, Kind("interval", 3)),
    "quadrilateralsq2": (27, Kind("quadrilateral", 9)),
    "tetrahedrap2": (30, Kind("tetrahedron", 10)),
    "pyramids": (49, Kind("pyramid", 5)),
}
_KEYWORDS = {3: "dimension", 4: "vertices", 33: "hexahedraq2", 54: "end"} | {
    code: keyword for keyword, (code, _) in _ELEMENTS.items()
}
_UNSUPPORTED = re.compile(r"(edges|triangles|quadrilaterals|[a-z]+hedra|prisms|pyramids)[pq]\d.*")
_BYTE_ORDERS = {b"\x01\0\0\0": "<", b"\0\0\0\x01": ">"}


def read(content: bytes, path: Path) -> list[Grid]:
    """Read the mesh of a Medit file."""
    integer, real = "i4", "f8"
    if byte_order := _BYTE_ORDERS.get(content[:4]):
        version = Stream(content, "the header", byte_order, 4).integer("i4")
        if not 1 <= version <= 4:
            raise MeshError("it is not a binary Medit mesh of version 1 to 4")
        integer, real = "i8" if version == 4 else "i4", "f4" if version == 1 else "f8"
        sections = _binary_sections(content, byte_order, "i8" if version > 2 else "i4")
    else:
        sections = _text_sections(content)

    grid, dim, ended = Grid(None, []), 3, False
    vertices: dict[int, Indices] = {}
    for keyword, stream in sections:
        if keyword == "dimension":
            dim = stream.integer("i4")
        elif keyword == "vertices":
            grid.points, marks = stream.table(stream.integer(integer), (real, dim), (integer, 1))
            vertices = grouped(marks.ravel())
        elif keyword in _ELEMENTS:
            kind = _ELEMENTS[keyword][1]
            nodes, tags = stream.table(stream.integer(integer), (integer, kind.nodes), (integer, 1))
            groups = grouped(tags.ravel()) if tags.any() else {}
            grid.blocks.append(Block(kind.shape, nodes - 1, groups))
        ended = keyword == "end"
        stream.finish()

    # A vertex often repeats the reference of a facet or a cell that it is in.
    repeated = {0, *(tag for block in grid.blocks for tag in block.groups)}
    grid.node_sets = {tag: rows for tag, rows in vertices.items() if tag not in repeated}
    # Some writers leave out End, so its absence alone proves nothing.
    if not ended:
        used = [block.nodes.ravel() for block in grid.of_dimension(grid.dim)]
        if not used or grid.points is None or len(np.unique(np.hstack(used))) < len(grid.points):
            raise MeshError(
                "it is cut off: it has no End, and some vertices are in no cell. "
                "If it is complete, add a last line End"
            )
    return [grid]


def _text_sections(content: bytes) -> Iterator[tuple[str, Stream]]:
    text = re.sub(rb'#[^\r\n]*|"[^"\n]*"', b"", content)
    if not re.search(rb"(?i)MeshVersionFormatted", text):
        raise MeshError("it is not a Medit mesh, which starts with MeshVersionFormatted")
    _, *parts = re.split(rb"(?<!\S)(?!(?i:nan|inf)\b)([A-Za-z]\w*)", text)
    for word, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = _checked(word.decode().lower())
        if keyword == "end":
            yield keyword, Stream(b"", "End", None)
            return
        if keyword in _KEYWORDS.values():
            yield keyword, Stream(body, word.decode(), None)
        elif word is parts[-2] and not body.strip():
            raise MeshError(f"it is cut off after {word.decode()!r}")


def _binary_sections(content: bytes, byte_order: str, offset: str) -> Iterator[tuple[str, Stream]]:
    position = 8
    while True:
        stream = Stream(content, "a section", byte_order, position)
        keyword = _checked(_KEYWORDS.get(stream.integer("i4"), ""))
        following = 0 if keyword == "end" else stream.integer(offset)
        yield keyword, stream
        if following <= position:
            return
        position = following


def _checked(keyword: str) -> str:
    if keyword not in _ELEMENTS and _UNSUPPORTED.fullmatch(keyword):
        raise MeshError(f"its section {keyword} is not supported. Save it in Gmsh's format")
    return keyword
