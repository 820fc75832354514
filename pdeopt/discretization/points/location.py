"""Finding the cells that hold given points."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt.discretization.points.candidates import candidates, nodes_of
from pdeopt.discretization.points.sampling import CellPoints
from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Indices, Mask, largest

# How far outside its cell a point may lie, as a share of the cell.
_TOLERANCE = 1e-6
# A point between cells belongs to the one that lies in this direction, whichever rank owns it.
_DIRECTION = np.sqrt([0.5, 0.3, 0.2])
_NEWTON_STEPS, _SETTLED = 12, 1e-10
# In a reference cell, no coordinate is negative, and none of these sums of them exceeds one.
_SUMS = {
    basix.CellType.interval: np.eye(1),
    basix.CellType.triangle: np.ones((1, 2)),
    basix.CellType.quadrilateral: np.eye(2),
    basix.CellType.tetrahedron: np.ones((1, 3)),
    basix.CellType.hexahedron: np.eye(3),
    basix.CellType.prism: np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]),
    basix.CellType.pyramid: np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]),
}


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

    DOLFINx's pull-back goes point by point, and takes longer than a solve for many.
    """
    comm = mesh.comm
    nudge = 1e-12 * largest(comm, mesh.geometry.x) * _DIRECTION[: mesh.geometry.dim]
    cells, reference, misses = _best_cells(mesh, points, nudge)
    least = misses.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    owners = np.where(np.isfinite(misses) & (misses == least), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    own = np.flatnonzero(owners == comm.rank)
    own = own[np.argsort(cells[own], kind="stable")]  # Neighbours in memory are faster to gather.
    return CellPoints(mesh, cells[own], reference[own]), own, owners == comm.size


def _best_cells(mesh: Mesh, points: Array, nudge: Array) -> tuple[Indices, Array, Array]:
    """Each point's cell on this rank, its place there, and by how much it misses it if nudged."""
    best, places = np.zeros(len(points), np.int32), np.zeros((len(points), mesh.topology.dim))
    least = np.full(len(points), np.inf)
    for cells, rows in candidates(mesh, points, _TOLERANCE):
        with np.errstate(all="ignore"):  # Outside its cell, a map may be singular.
            reference, inverse, distance = _pull_back(mesh, nodes_of(mesh, cells), points[rows])
        is_near = np.maximum(_outside(mesh, reference), distance) <= _TOLERANCE
        cells, rows, reference = cells[is_near], rows[is_near], reference[is_near]
        misses = _outside(mesh, reference + inverse[is_near] @ nudge)
        np.minimum.at(least, rows, misses)
        wins = np.flatnonzero(misses == least[rows])
        wins = wins[np.unique(rows[wins], return_index=True)[1]]
        best[rows[wins]], places[rows[wins]] = cells[wins], reference[wins]
    return best, places, least


def _pull_back(mesh: Mesh, nodes: Array, points: Array) -> tuple[Array, Array, Array]:
    """Newton's method for the reference points, the inverse Jacobians, and what it leaves."""
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    step, inverse, height = _newton_step(mesh, nodes, points, centre)
    reference = np.clip(centre + step, -1.0, 2.0)
    if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return reference, inverse, height
    moving = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        before = reference[moving]
        found = _newton_step(mesh, nodes[moving], points[moving], before)
        step[moving], inverse[moving], height[moving] = found
        reference[moving] = after = np.clip(before + found[0], -1.0, 2.0)
        if not len(moving := moving[np.einsum("pi->p", np.abs(after - before)) > _SETTLED]):
            break
    return reference, inverse, height + np.abs(step).sum(axis=1)


def _newton_step(
    mesh: Mesh, nodes: Array, points: Array, reference: Array
) -> tuple[Array, Array, Array]:
    """The step, the inverse Jacobians, and how far the points lie off a surface, in cells."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, reference)[..., 0]
    place, *tangents = np.einsum("dpk,pki->dpi", table, nodes, optimize=True)
    jacobian, residual = np.stack(tangents, axis=-1), points - place
    inverse = _inverse(jacobian)
    step = np.einsum("pij,pj->pi", inverse, residual)
    if mesh.geometry.dim == mesh.topology.dim:
        return step, inverse, np.zeros(len(points))
    normal = residual - np.einsum("pij,pj->pi", jacobian, step)
    return step, inverse, np.abs(normal).sum(axis=1) / np.abs(jacobian).sum(axis=(1, 2))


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
    beyond = reference @ _SUMS[mesh.basix_cell()].T
    below, above = np.maximum(-reference, 0.0), np.maximum(beyond - 1, 0.0)
    return np.asarray(np.einsum("pi->p", below) + np.einsum("pi->p", above))
