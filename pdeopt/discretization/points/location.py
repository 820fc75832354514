"""Finding the cells that hold given points."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt.discretization.points.sampling import CellPoints
from pdeopt.domain.domain import owned_cell_count
from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Indices, Mask, largest

# How far outside its cell a point may lie, as a share of the cell.
_TOLERANCE = 1e-6
# A point between cells belongs to the one that lies in this direction, whichever rank owns it.
_DIRECTION = np.sqrt([0.5, 0.3, 0.2])
_NEWTON_STEPS = 12


def locate_inside(mesh: Mesh, points: Array, name: str) -> tuple[CellPoints, Indices]:
    """This rank's points and their rows. It raises if one is outside the mesh. Collective."""
    dimension = mesh.geometry.dim
    located, rows, is_outside = locate(mesh, points[:, :dimension])
    if len(outside := np.flatnonzero(is_outside | points[:, dimension:].any(axis=1))):
        others = f", and so do {len(outside) - 1} more" * (len(outside) > 1)
        place = ", ".join(f"{coordinate:.9g}" for coordinate in points[outside[0]])
        raise ProblemError(
            f"Point {outside[0]} of {name}, ({place}), lies outside the mesh{others}. "
            "If it is on a curved boundary, which the cells cut short, move it inwards."
        )
    return located, rows


def locate(mesh: Mesh, points: Array) -> tuple[CellPoints, Indices, Mask]:
    """This rank's points, their rows in the array, and which rows no rank has. Collective.

    DOLFINx's search and pull-back go point by point, and take longer than a solve for many.
    """
    comm, dimension = mesh.comm, mesh.geometry.dim
    nodes = mesh.geometry.x[:, :dimension][mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]]
    pairs = [np.zeros((2, 0), int), *_candidates(nodes, points, mesh)]
    cells, rows = np.concatenate(pairs, axis=1)
    reference, inverse, distance = _pull_back(mesh, nodes[cells], points[rows])
    nudge = 1e-12 * largest(comm, mesh.geometry.x) * _DIRECTION[:dimension]
    is_near = np.maximum(_outside(mesh, reference), distance) <= _TOLERANCE
    cells, rows, reference = cells[is_near], rows[is_near], reference[is_near]
    misses = _outside(mesh, reference + inverse[is_near] @ nudge)

    least = np.full(len(points), np.inf)
    np.minimum.at(least, rows, misses)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    best = np.flatnonzero(misses == least[rows])
    owners, chosen = np.full(len(points), comm.size), np.zeros(len(points), int)
    owners[rows[best]], chosen[rows[best]] = comm.rank, best
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    own = chosen[owners == comm.rank]
    own = own[np.argsort(cells[own], kind="stable")]  # Neighbours in memory are faster to gather.
    return CellPoints(mesh, cells[own], reference[own]), rows[own], owners == comm.size


def _candidates(nodes: Array, points: Array, mesh: Mesh) -> Iterator[Indices]:
    """Pairs of a cell and a point within its bounding ball, for cells of one size at a time."""
    from scipy.spatial import KDTree  # It takes long to import.

    centres = np.einsum("cki->ci", nodes) / nodes.shape[1]
    spokes = nodes - centres[:, None]
    radii = np.sqrt(np.maximum.reduce(list(np.einsum("cki,cki->kc", spokes, spokes))))
    # A curved cell may bulge beyond its nodes.
    radii *= 1.01 if mesh.geometry.cmaps[0].degree == 1 else 1.3
    sizes, quick = np.frexp(radii)[1], {"balanced_tree": False, "compact_nodes": False}
    sought = KDTree(points, **quick)
    for size in np.unique(sizes):
        (cells,) = np.nonzero(sizes == size)
        tree = KDTree(centres[cells], **quick)
        near = tree.sparse_distance_matrix(sought, radii[cells].max(), output_type="ndarray")
        yield np.stack([cells[near["i"]], near["j"]])


def _pull_back(mesh: Mesh, nodes: Array, points: Array) -> tuple[Array, Array, Array]:
    """Newton's method for the reference points, the inverse Jacobians, and what it leaves."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    reference = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    for _ in range(1 if is_affine or not len(points) else _NEWTON_STEPS):
        # The first step has one reference point for all.
        table = element.tabulate(1, reference)[..., 0]
        place, *tangents = np.einsum("dpk,pki->dpi", table, nodes, optimize=True)
        jacobian, residual = np.stack(tangents, axis=-1), points - place
        inverse = _inverse(jacobian)
        step = np.einsum("pij,pj->pi", inverse, residual)
        reference = np.clip(reference + step, -1.0, 2.0)
    left = np.zeros(len(points)) if is_affine else np.abs(step).sum(axis=1)
    if mesh.geometry.dim > mesh.topology.dim:  # The point may lie off the surface.
        normal = residual - np.einsum("pij,pj->pi", jacobian, step)
        left += np.abs(normal).sum(axis=1) / np.abs(jacobian).sum(axis=(1, 2))
    return reference, inverse, left


def _inverse(matrices: Array) -> Array:
    """The pseudo-inverses. LAPACK would take them one by one, and refuse all if one is singular."""
    rows, columns = matrices.shape[1:]
    if rows > columns:
        transposed = matrices.transpose(0, 2, 1)
        return np.asarray(_inverse(transposed @ matrices) @ transposed)
    if rows == 1:
        return 1 / matrices
    if rows == 2:
        adjugate: Array = matrices[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]]
    else:
        adjugate = np.cross(matrices.T[[1, 2, 0]], matrices.T[[2, 0, 1]], axis=1).transpose(2, 0, 1)
    determinants = np.einsum("pj,pj->p", adjugate[:, 0], matrices[:, :, 0])
    return np.asarray(adjugate / determinants[:, None, None])


def _outside(mesh: Mesh, reference: Array) -> Array:
    """The summed distances by which the points pass the reference cell's facets."""
    beyond = reference.sum(axis=1, keepdims=True) if mesh.ufl_cell().is_simplex else reference
    below, above = np.maximum(-reference, 0.0), np.maximum(beyond - 1, 0.0)
    return np.asarray(np.einsum("pi->p", below) + np.einsum("pi->p", above))
