"""Cells that touch without sharing a facet. Between them is a slit, which counts as boundary."""

from itertools import chain, product

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdeopt.domain.formats.grid import Kind
from pdeopt.domain.loading.geometry import place
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices, Mask

# In parts of a cell's thickness. It allows for coordinates that were rounded to six digits.
_TOUCHING = 1e-3
_FACETS_AT_ONCE = 4096
_SLIT = "The cells there are not joined: between them is a slit, which counts as boundary"


def check_conforming(kind: Kind, nodes: Indices, points: Array) -> list[str]:
    """Refuse hanging nodes, and tell of seams, which may be meant. Nodes are in DOLFINx's order."""
    corners = nodes[:, : kind.corners]
    cells, facets = _boundary(kind, corners, len(points))
    if not len(facets):
        return []
    centres = points[facets].mean(axis=1)
    reach = _TOUCHING * _thickness(points[corners[cells]].mean(axis=1), points[facets])
    vertices, position = np.unique(facets, return_inverse=True)
    vertex_reach = np.full(len(vertices), np.inf)
    np.minimum.at(vertex_reach, position.reshape(facets.shape), reach[:, None])

    distances, nearest = KDTree(points[vertices]).query(points[vertices], k=2)
    doubled = vertices[distances[:, 1] <= np.minimum(vertex_reach, vertex_reach[nearest[:, 1]])]
    if len(doubled):
        return [
            f"{len(doubled):,} points lie on a seam, where two or more coincide; the first is at "
            f"{place(points[doubled[0]])}. {_SLIT}. Unless that is meant, merge the points: in "
            "Gmsh with Coherence Mesh, in ParaView with Clean to Grid"
        ]
    if kind.dim == 1:
        return []

    found, host = _lying_on(points[facets], reach, points[vertices], vertex_reach)
    is_foreign = (facets[host] != vertices[found, None]).all(axis=1)
    touching, host = vertices[found[is_foreign]], host[is_foreign]
    # On a curved edge, a hanging node is the middle node of the larger cell.
    hanging = np.union1d(
        touching[_is_hanging(facets, touching, host)],
        vertices[np.isin(vertices, nodes[:, kind.corners :])],
    )
    if len(hanging):
        others = f", and {len(hanging) - 1:,} more" if len(hanging) > 1 else ""
        raise MeshError(
            f"it has a hanging node at {place(points[hanging[0]])}{others}: a corner of some cells "
            f"lies within a side of another. {_SLIT}. Mesh it again without hanging nodes"
        )
    found, host = _lying_on(points[facets], reach, centres, reach)
    contacts = np.vstack([points[touching], centres[found[found != host]]])
    if not len(contacts):
        return []
    return [
        f"cells touch at {place(contacts[0])} without sharing a facet, as at a hanging node. "
        f"{_SLIT}. Unless that is meant, as for a thin wall, mesh the parts together"
    ]


def _boundary(kind: Kind, corners: Indices, point_count: int) -> tuple[Indices, Indices]:
    """The cell and the corners of each facet that only one cell has."""
    local = np.array(basix.topology(basix.CellType[kind.shape])[-2])
    # A sum of random keys stands for a set of corners, and sorts much faster than rows do.
    keys = np.random.default_rng(0).integers(2**64, size=point_count, dtype=np.uint64)
    sums = keys[corners][:, local].sum(axis=2).ravel()
    order = np.argsort(sums)
    differs = np.concatenate([[True], np.diff(sums[order]) != 0, [True]])
    cells, facets = np.divmod(np.sort(order[differs[:-1] & differs[1:]]), len(local))
    return cells, corners[cells[:, None], local[facets]]


def _thickness(centres: Array, facets: Array) -> Array:
    """The distance from each cell's centre to its facet, or the facet's width if that is less."""
    spans, offsets = facets[:, 1:3] - facets[:, :1], (centres - facets[:, 0])[:, :, None]
    heights = np.linalg.norm(offsets - spans.mT @ (_duals(spans) @ offsets), axis=(1, 2))
    return np.minimum(heights, np.linalg.norm(spans, axis=2).min(axis=1, initial=np.inf))


def _duals(spans: Array) -> Array:
    """The matrices that give a vector's coordinates along the edges of each simplex."""
    return np.asarray(np.linalg.pinv(spans @ spans.mT, hermitian=True) @ spans)


def _lying_on(facets: Array, reach: Array, x: Array, x_reach: Array) -> tuple[Indices, Indices]:
    """The pairs of a point and a facet that it lies on."""
    tree, pairs = KDTree(x), []
    halves = [facets[:, :3], facets[:, 1:]] if facets.shape[1] == 4 else [facets]
    for simplices, start in product(halves, range(0, len(facets), _FACETS_AT_ONCE)):
        batch = simplices[start : start + _FACETS_AT_ONCE]
        centres, spans = batch.mean(axis=1), batch[:, 1:] - batch[:, :1]
        radii = np.linalg.norm(batch - centres[:, None], axis=2).max(axis=1)
        near = tree.query_ball_point(centres, (1 + _TOUCHING) * radii)
        point = np.fromiter(chain.from_iterable(near), np.int64)
        host = np.repeat(np.arange(len(batch)), list(map(len, near)))
        offsets = x[point] - batch[host, 0]
        weights = np.einsum("pij,pj->pi", _duals(spans)[host], offsets).clip(0)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
        distances = np.linalg.norm(offsets - np.einsum("pi,pij->pj", weights, spans[host]), axis=1)
        lies_on = distances <= np.minimum(reach[start + host], x_reach[point])
        pairs.append(np.column_stack([point, start + host])[lies_on])
    found, hosts = np.vstack(pairs).T
    return found, hosts


def _is_hanging(facets: Indices, vertices: Indices, hosts: Indices) -> Mask:
    """For vertices that lie on foreign facets, whether their slit comes from dividing facets.

    A facet is divided if other facets join each of its corners to a vertex that lies on it. Bodies
    in contact and the faces of a thin wall have vertices that lie on no such facet.
    """
    size, corners = facets.max() + 1, facets[hosts]
    joined = facets[:, :, None] * size + facets[:, None, :]
    is_reached = np.zeros(facets.shape, dtype=bool)
    np.logical_or.at(is_reached, hosts, np.isin(vertices[:, None] * size + corners, joined))
    is_dividing = np.isin(vertices, vertices[is_reached[hosts].all(axis=1)])
    links = (np.repeat(vertices, corners.shape[1]), corners.ravel())
    _, slit = connected_components(coo_array((np.ones(corners.size), links), (size, size)))
    return ~np.isin(slit[vertices], slit[vertices[~is_dividing]])
