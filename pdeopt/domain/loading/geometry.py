"""Cells as DOLFINx takes them: complete, in as few dimensions as they need, and valid."""

import basix
import numpy as np

from pdeopt.domain.formats.grid import Kind
from pdeopt.domain.loading.cells import identities
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

# For each face in VTK's order, its four corners and then the middles of its four edges.
_FACES = {
    Kind("quadrilateral", 8): [list(range(8))],
    Kind("hexahedron", 20): [
        [0, 3, 7, 4, 11, 19, 15, 16],
        [1, 2, 6, 5, 9, 18, 13, 17],
        [0, 1, 5, 4, 8, 17, 12, 16],
        [3, 2, 6, 7, 10, 18, 14, 19],
        [0, 1, 2, 3, 8, 9, 10, 11],
        [4, 5, 6, 7, 12, 13, 14, 15],
    ],
}
# The serendipity shape functions at the centre of a face, and of a hexahedron.
_FACE_WEIGHTS = np.repeat([-0.25, 0.5], 4)
_VOLUME_WEIGHTS = np.repeat([-0.25, 0.25], [8, 12])


def completed(kind: Kind, nodes: Indices, tables: list[Array]) -> tuple[Indices, list[Array]]:
    """The cells, and tables of values at the points, with the centres that 8 or 20 nodes lack.

    The full quadratic space contains the serendipity one, so shapes and fields stay the same.
    """
    if kind not in _FACES:
        return nodes, tables
    faces = nodes[:, _FACES[kind]].reshape(-1, 8)
    _, first, face = np.unique(identities(faces[:, :4]), return_index=True, return_inverse=True)
    columns = [nodes, len(tables[0]) + face.reshape(len(nodes), -1)]
    tables = [np.vstack([table, _FACE_WEIGHTS @ table[faces[first]]]) for table in tables]
    if kind.dim == 3:
        columns.append(len(tables[0]) + np.arange(len(nodes))[:, None])
        tables = [np.vstack([table, _VOLUME_WEIGHTS @ table[nodes]]) for table in tables]
    return np.hstack(columns), tables


def flattened(points: Array, dim: int) -> Array:
    """Drop the points' last coordinates if they are constant. The others keep their places."""
    extent = np.ptp(points, axis=0)
    width = max(dim, 1 + int(np.flatnonzero(extent > 1e-12 * extent.max()).max(initial=0)))
    return np.ascontiguousarray(points[:, :width])


def place(point: Array) -> str:
    """A point in words."""
    return f"({', '.join(f'{x + 0.0:.6g}' for x in point)})"


def check_cells(kind: Kind, nodes: Indices, points: Array) -> None:
    """Refuse cells, given in DOLFINx's order, that are collapsed or folded over themselves."""
    cell = basix.CellType[kind.shape]
    element = basix.create_element(
        basix.ElementFamily.P, cell, kind.degree, basix.LagrangeVariant.equispaced
    )
    affine = kind.nodes == kind.dim + 1
    samples, _ = basix.make_quadrature(cell, 0 if affine else 2)
    offsets = points[nodes] - points[nodes[:, :1]]
    collapsed = (np.diff(np.sort(nodes, axis=1), axis=1) == 0).any(axis=1)
    positive, negative = np.zeros((2, len(nodes)), dtype=bool)
    for gradients in element.tabulate(1, samples)[1:, :, :, 0].transpose(1, 0, 2):
        tangents = gradients @ offsets
        if kind.dim == points.shape[1]:
            volume = np.linalg.det(tangents)
        elif kind.dim == 2:
            volume = np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=1)
        else:
            volume = np.linalg.norm(tangents[:, 0], axis=1)
        collapsed |= np.abs(volume) <= 1e-13 * np.linalg.norm(tangents, axis=2).prod(axis=1)
        positive |= volume > 0
        negative |= volume < 0
    for bad, cause, remedy in (
        (collapsed, "degenerate, with repeated nodes or no volume", "Remove them or mesh it again"),
        (positive & negative, "tangled", "Check the order of their nodes, or mesh it again"),
    ):
        if bad.any():
            centre = points[nodes[bad.argmax()]].mean(axis=0)
            raise MeshError(
                f"{bad.sum()} of its {len(nodes)} cells {'is' if bad.sum() == 1 else 'are'} "
                f"{cause}, the first near {place(centre)}. {remedy}"
            )
