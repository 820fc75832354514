"""What meshio has read, as a `Grid`."""

import contextlib
import io
import re
from collections.abc import Callable
from typing import Any

from pdeopt.domain.formats.grid import Block, Grid
from pdeopt.errors import MeshError

_SHAPES = {
    "vertex": "point",
    "line|curve": "interval",
    "triangle": "triangle",
    "quad|pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}


def grid_from(read: Callable[[], Any], remedy: str) -> Grid:
    """Call one of meshio's readers. Its warnings are muted, so check that no cells are missing."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            mesh = read()
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise MeshError(
            f"it is cut off, damaged, or in a form that meshio cannot read ({cause}). {remedy}"
        ) from error

    points = mesh.points.astype(float)
    grid = Grid(points, [], {k: x.reshape(len(points), -1) for k, x in mesh.point_data.items()})
    for k, cells in enumerate(mesh.cells):
        nodes = cells.data.astype("int64")
        shape = next((x for word, x in _SHAPES.items() if re.search(word, cells.type, re.I)), None)
        if cells.type == "polygon":
            shape = _POLYGONS.get(nodes.shape[1])
        if shape is None:
            raise MeshError(f"its {cells.type} cells are not supported. {remedy}")
        data = {name: parts[k].reshape(len(nodes), -1) for name, parts in mesh.cell_data.items()}
        order = [0, 1, 3, 2] if cells.type == "pixel" else slice(None)
        grid.blocks.append(Block(shape, nodes[:, order], data=data))
    return grid
