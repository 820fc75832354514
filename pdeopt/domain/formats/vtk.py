"""VTK's legacy format, through meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import unquote

import numpy as np

from pdeopt.domain.formats import vtu
from pdeopt.domain.formats.grid import Grid
from pdeopt.domain.formats.parsing import decoded
from pdeopt.errors import MeshError

_REMEDY = "In ParaView, apply Clean to Grid and save it as a .vtu file"
_CELL_SECTION = re.compile(rb"(?im)^[ \t]*(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS)[ \t]+(\d+)\b")
_POLY_TYPES = {b"VERTICES": 2, b"LINES": 4, b"POLYGONS": 7, b"TRIANGLE_STRIPS": 6}


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh with its data."""
    header = re.match(rb"(?i)\s*#\s*vtk DataFile Version\s*(\d+).*\n.*\n\s*(ASCII|BINARY)\b", content)
    if header is None:
        raise MeshError("it is not a legacy VTK file, which starts with # vtk DataFile Version")
    has_offsets, is_text = int(header[1]) >= 5, header[2].upper() == b"ASCII"
    body = content[header.end() :]
    if is_text:
        body = decoded(body).encode()
        # VTK itself does without this line, and reads normals as it does vectors.
        body = re.sub(rb"(?im)^([ \t]*SCALARS .*\n)(?!\s*LOOKUP)", rb"\1LOOKUP_TABLE x\n", body)
        body = re.sub(rb"(?i)\n\s*\n(?=[ \t]*LOOKUP_TABLE)", b"\n", body)
    body = re.sub(rb"(?im)^NORMALS(?= \S+ \w+\s*$)", b"VECTORS", body)
    if re.search(rb"(?i)DATASET\s+POLYDATA", body[:1024]):
        body = _as_unstructured(body, has_offsets, is_text)
    try:
        found = _arrays(b"\n" + header[2] + body, has_offsets)
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise MeshError(
            f"it is cut off, damaged, or in a form that meshio cannot read ({cause}). "
            f"If ParaView opens it: {_REMEDY.removeprefix('In ParaView, ')}"
        ) from error

    connectivity, ends = found.connectivity, None if found.offsets is None else found.offsets
    if ends is None:
        connectivity, ends = _without_counts(connectivity, len(found.types))
    if len(ends) != len(found.types):
        raise MeshError(f"it is cut off or damaged: it has not {len(ends)} cell types")
    grid = Grid(found.points.astype(float), [], _tables(found.point_data, len(found.points)))
    data = _tables(found.cell_data_raw, len(ends))
    grid.blocks = vtu.blocks(found.types, ends, connectivity, data, is_old=not has_offsets)
    return [grid]


def _arrays(content: bytes, has_offsets: bool) -> Any:
    """The arrays as meshio has parsed them, before it sorts the cells and drops some."""
    from meshio.vtk import _vtk_42, _vtk_51

    reader = _vtk_51 if has_offsets else _vtk_42
    # Its table for version 5.1 lacks VTK's usual names, and takes an int for 64 bits.
    types = _vtk_51.vtk_to_numpy_dtype_name | _vtk_42.vtk_to_numpy_dtype_name
    types |= {"vtkidtype": "int32", "signed_char": "int8"}
    found = reader.Info()
    with (
        # NumPy reads from real files only.
        tempfile.TemporaryFile() as file,
        patch.multiple(reader, Info=lambda: found, Mesh=lambda *_, **__: None),
        patch.object(reader, "vtk_cells_from_data" if has_offsets else "translate_cells", lambda *_: ([], {})),
        patch.dict(reader.vtk_to_numpy_dtype_name, types),
    ):
        file.write(content)
        file.seek(0)
        reader.read(file)
    return found
