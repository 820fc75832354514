"""Moving functions between two copies of a mesh, however each is numbered and distributed."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt.discretization.spaces import numbering
from pdeopt.domain.domain import cell_count, owned_cell_count
from pdeopt.domain.subdivision import mapped
from pdeopt.errors import ProblemError
from pdeopt.parallel import Array, Indices, count, exchange, fetch, offset

# Nodes are the same if they are nearer than this fraction of their cell's size.
_SAME = 1e-6


class OtherMeshError(ProblemError):
    """The two meshes differ."""


@dataclass(frozen=True)
class Indexed:
    """This rank's rows of two distributed tables: each cell's nodes, and each node's values."""

    cells: Indices
    values: Array

    @classmethod
    def of_function(cls, function: fem.Function) -> "Indexed":
        """A function's dofs."""
        dofmap = function.function_space.dofmap
        values = numbering.read(function).reshape(-1, dofmap.index_map_bs)
        owned = dofmap.list[: owned_cell_count(function.function_space.mesh)]
        return cls(numbering.global_numbers(dofmap.index_map, 1)[owned], values)

    @classmethod
    def of_geometry(cls, mesh: Mesh) -> "Indexed":
        """A mesh's coordinates."""
        nodes, owned = mesh.geometry.index_map(), mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]
        return cls(numbering.global_numbers(nodes, 1)[owned], mesh.geometry.x[: nodes.size_local])

    def in_cells(self, comm: MPI.Comm, cells: Indices | None = None) -> Array:
        """The values in these cells of any rank, or in this rank's own. Collective."""
        nodes = self.cells if cells is None else fetch(comm, self.cells, cells)
        values = fetch(comm, self.values, nodes.ravel())
        return values.reshape(*nodes.shape, self.values.shape[1])


class Matching:
    """Finds each cell of a mesh in another copy of it, by its place. All is collective.

    Raises:
        OtherMeshError: With the difference.
    """

    def __init__(self, geometry: Indexed, mesh: Mesh) -> None:
        comm = self._comm = mesh.comm
        own = self._nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]]
        theirs = (comm.allreduce(len(geometry.cells)), geometry.cells.shape[1])
        if theirs != (cell_count(mesh), own.shape[1]):
            raise OtherMeshError(
                f"its mesh has {theirs[0]:,} cells of {theirs[1]} nodes, "
                f"and this one {cell_count(mesh):,} of {own.shape[1]}"
            )
        reach = _SAME * np.ptp(own, axis=1).max(axis=1)
        self._cells = _nearest(comm, geometry.in_cells(comm).mean(axis=1), own.mean(axis=1), reach)
        found = geometry.in_cells(comm, self._cells)
        # The cells whose nodes come in another order.
        self._turned = np.flatnonzero(np.abs(found - own).max(axis=(1, 2)) > reach)
        self._their_nodes = found[self._turned]
        misses = _distances(own[self._turned], self._their_nodes).min(axis=2).max(axis=1)
        if others := count(comm, misses > 2 * reach[self._turned]):
            raise OtherMeshError(f"{others:,} cells of its mesh lie elsewhere")

    def function(self, source: Indexed, space: fem.FunctionSpace) -> fem.Function:
        """The function in the space, whose element is the source's and has point values."""
        places = numbering.dofs_in_cells(space, slice(len(self._cells)))
        values = source.in_cells(self._comm, self._cells).reshape(places.shape)
        for part in numbering.nodal_components(space, "A stored function"):
            if len(self._turned):
                columns = (places[0] == part.cell_dofs[0][:, None]).argmax(axis=1)
                nodes = (self._nodes[self._turned], self._their_nodes)
                order = _distances(*(mapped(space.mesh, part.points, x) for x in nodes)).argmin(2)
                rows = self._turned[:, None]
                values[rows, columns] = values[rows, columns[order]]
        function = fem.Function(space)
        function.x.array[places] = values
        function.x.scatter_forward()
        return function


def _nearest(comm: MPI.Comm, offered: Array, wanted: Array, reach: Array) -> Indices:
    """For each wanted point, the global number of the nearest offered one in its rank's box."""
    from scipy.spatial import KDTree  # It takes long to import.

    margin = reach.max(initial=0.0)
    box = (
        wanted.min(axis=0, initial=np.inf) - margin,
        wanted.max(axis=0, initial=-np.inf) + margin,
    )
    parcels = [
        np.flatnonzero(((low <= offered) & (offered <= high)).all(axis=1))
        for low, high in comm.allgather(box)
    ]
    sent, counts = np.concatenate(parcels), np.array([len(parcel) for parcel in parcels])
    numbers, incoming = exchange(comm, offset(comm, len(offered)) + sent, counts)
    points = exchange(comm, offered[sent], counts, incoming)[0]
    if not len(points):
        return np.zeros(len(wanted), dtype=int)
    return np.asarray(numbers[KDTree(points, balanced_tree=False).query(wanted)[1]])


def _distances(first: Array, second: Array) -> Array:
    """Within each cell, from each of the first points to each of the second."""
    return np.asarray(np.linalg.norm(first[:, :, None] - second[:, None], axis=-1))
