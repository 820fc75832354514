"""The middle nodes of second-order cells. DOLFINx needs one for each edge, face and cell."""

import basix
import numpy as np

from pdeopt.domain.formats.grid import Kind
from pdeopt.domain.loading.cells import identities
from pdeopt.domain.loading.geometry import place
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

# In parts of an entity's width. It allows for coordinates that were rounded to six digits.
_COINCIDING = 1e-3


def with_own_middles(kind: Kind, nodes: Indices, points: Array) -> tuple[Indices, Indices | slice]:
    """The cells, in DOLFINx's order, and the rows of `points` that their new numbers stand for.

    Cells that share an entity's corners get one node for its middle, and no other entity has it.
    """
    if kind.degree == 1:
        return nodes, slice(None)
    cell = basix.CellType[kind.shape]
    element = basix.create_element(basix.ElementFamily.P, cell, 2, basix.LagrangeVariant.equispaced)
    joined, rows = np.empty_like(nodes), np.empty(0, np.int64)
    for corners, columns in zip(basix.topology(cell), element.entity_dofs, strict=True):
        if not columns[0]:
            continue
        ends, middles = nodes[:, corners].reshape(-1, len(corners[0])), nodes[:, columns].ravel()
        _, first, entity = np.unique(identities(ends), return_index=True, return_inverse=True)
        _check_coinciding(points, ends, middles, middles[first][entity])
        joined[:, np.ravel(columns)] = len(rows) + entity.reshape(len(nodes), -1)
        rows = np.append(rows, middles[first])
    # In the file's order, so that a tidy mesh keeps its numbers.
    order = np.argsort(rows, kind="stable")
    return np.argsort(order)[joined], rows[order]


def _check_coinciding(points: Array, ends: Indices, middles: Indices, kept: Indices) -> None:
    merged = middles != kept
    own, other = points[middles[merged]], points[kept[merged]]
    widths = np.linalg.norm(np.ptp(points[ends[merged]], axis=1), axis=1)
    apart = np.flatnonzero(np.linalg.norm(own - other, axis=1) > _COINCIDING * widths)
    if len(apart):
        raise MeshError(
            "its cells share the corners of an edge or a face, but disagree on its middle: "
            f"{place(other[apart[0]])} or {place(own[apart[0]])}. Mesh the parts together"
        )
