"""VTK's legacy format, through meshio, once it is spelled as meshio expects."""

import re
import tempfile
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from pdeopt.domain.formats.from_meshio import grid_from
from pdeopt.domain.formats.grid import Data, Grid
from pdeopt.domain.formats.parsing import decoded
from pdeopt.domain.formats.vtu import BOOKKEEPING
from pdeopt.errors import MeshError

_REMEDY = "If ParaView opens it, apply Clean to Grid there and save it as a .vtu file"
_HEADER = re.compile(rb"(?i)\s*#\s*vtk DataFile Version\s*(\d+).*\n.*\n\s*(ASCII|BINARY)\b")
# The line that announces an array, up to the type of its values.
_ARRAY = re.compile(
    rb"(?im)^[ \t]*((?:POINTS|SCALARS|VECTORS|TENSORS) +\S+ +|\S+ \d+ \d+ )([a-z]\w+)"
)
# VTK mixes both names of a type. meshio takes the first before version 5, and then the second.
_TYPE_NAMES = [
    (b"%b%b" % (sign, old), b"vtktype%bint%d" % (sign[:1], bits))
    for sign in (b"", b"unsigned_")
    for old, bits in ((b"char", 8), (b"short", 16), (b"int", 32), (b"long", 64))
]
_SYNONYMS = {b"vtkidtype": b"int", b"signed_char": b"char"}
_TRIANGLE, _POLYGON, _QUADRILATERAL = 5, 7, 9


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh with its data."""
    import meshio

    header = _HEADER.match(content)
    if header is None:
        raise MeshError("it is not a legacy VTK file, which starts with # vtk DataFile Version")
    body, is_text = content[header.end() :], header[2].upper() == b"ASCII"
    # Structured grids did not change in version 5, where meshio fails on them.
    is_new = int(header[1]) >= 5 and not re.search(rb"(?i)DATASET\s+(STRUCT|RECT)", body[:1024])
    body = _respelled(body, is_new, is_text)
    if re.search(rb"(?i)DATASET\s+POLYDATA", body[:1024]):
        body = _as_unstructured(body, is_new, is_text)
    with tempfile.NamedTemporaryFile() as file:
        version = b"5.1" if is_new else b"4.2"
        file.write(b"# vtk DataFile Version %b\n\n%b%b" % (version, header[2], body))
        file.flush()
        grid = grid_from(lambda: meshio.vtk.read(file.name), _REMEDY)

    # meshio drops cells of types that it lacks, and the cell data of polygons before version 5.
    if announced := re.search(rb"(?im)^[ \t]*CELLS +\d+ +(\d+)", body):
        size = sum(x.nodes.size + len(x.nodes) * (not is_new) for x in grid.blocks)
        has_data = re.search(rb"(?im)^[ \t]*CELL_DATA +\d+\s+(SCALARS|VECTORS|FIELD)", body)
        if size != int(announced[1]) or (has_data and not all(x.data for x in grid.blocks)):
            raise MeshError(f"it is cut off, or has cells that meshio cannot read. {_REMEDY}")
    grid.point_data = _named(grid.point_data)
    for block in grid.blocks:
        block.data = _named(block.data)
    return [grid]


def _respelled(body: bytes, is_new: bool, is_text: bool) -> bytes:
    def retyped(line: re.Match[bytes]) -> bytes:
        name = _SYNONYMS.get(line[2].lower(), line[2].lower())
        return line[1] + next((pair[is_new] for pair in _TYPE_NAMES if name in pair), line[2])

    if is_text:
        body = re.sub(r"\r\n?", "\n", decoded(body)).encode()
        # VTK itself does without this line.
        body = re.sub(
            rb"(?im)^([ \t]*SCALARS .*\n)(\s*LOOKUP_TABLE.*\n)?", rb"\1LOOKUP_TABLE x\n", body
        )
    body = re.sub(rb"(?im)^(?:NORMALS|(GLOBAL|PEDIGREE)_IDS)( \S+ \w+) *\n", _as_plain_array, body)
    # Gmsh ends binary data without a line break.
    return _ARRAY.sub(retyped, body) + b"\n"


def _as_plain_array(line: re.Match[bytes]) -> bytes:
    return (b"SCALARS%b\nLOOKUP_TABLE x\n" if line[1] else b"VECTORS%b\n") % line[2]


def _as_unstructured(body: bytes, is_new: bool, is_text: bool) -> bytes:
    """A surface of polygons as the unstructured grid of the same cells."""
    sections = list(
        re.finditer(rb"(?im)^[ \t]*(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS)( +(\d+) +(\d+))", body)
    )
    if [section[1].upper() for section in sections] != [b"POLYGONS"]:
        raise MeshError(f"it is POLYDATA that does not consist of polygons alone. {_REMEDY}")
    section = sections[0]
    count, size = int(section[3]) - is_new, int(section[4])
    uniform = {} if is_new else {4 * count: _TRIANGLE, 5 * count: _QUADRILATERAL}
    code = uniform.get(size, _POLYGON)
    types = b"%d " % code * count if is_text else np.full(count, code, ">i4").tobytes()
    head = re.sub(rb"(?i)POLYDATA", b"UNSTRUCTURED_GRID", body[: section.start()], count=1)
    return head + b"CELL_TYPES %d\n%b\nCELLS%b" % (count, types, body[section.start(2) :])


def _named(data: Data) -> Data:
    return {unquote(name): values for name, values in data.items() if name not in BOOKKEEPING}
