"""A mesh and its refinement, and what the fine one inherits."""

from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, meshtags

from pdeopt.domain import subdivision
from pdeopt.parallel import Array, Indices, fetch


@dataclass(frozen=True)
class Refinement:
    """A mesh and its refinement.

    Attributes:
        parent: For each owned fine cell, the coarse cell that it lies in. Use `of_parents`.
        shape: For each owned fine cell, its row in `shapes`.
        shapes: The vertices of each kind of child, in its parent's reference coordinates.
        has_moved: Whether children have left their parent's rank. `parent` is then global.
    """

    coarse: Mesh
    fine: Mesh
    parent: Indices
    shape: Indices
    shapes: Array
    has_moved: bool = False

    def of_parents[T: np.generic](
        self, table: npt.NDArray[T], cells: Indices | slice = slice(None)
    ) -> npt.NDArray[T]:
        """From a row for each coarse cell, those of these fine cells' parents. Collective."""
        if not self.has_moved:
            return table[self.parent[cells]]
        owned = self.coarse.topology.index_map(self.coarse.topology.dim).size_local
        return fetch(self.coarse.comm, table[:owned], self.parent[cells])

    def in_parent(self, points: Array) -> Array:
        """Reference points of a child in its parent's coordinates, for each kind of child."""
        return subdivision.in_parent(self.coarse.basix_cell(), self.shapes, points)

    def interpolate(self, coarse: fem.Function) -> fem.Function:
        """The fine mesh's version of a Lagrange function. Collective."""
        space = fem.functionspace(self.fine, coarse.ufl_element())
        fine, width = fem.Function(space, name=coarse.name), space.dofmap.bs
        element = coarse.ufl_element().basix_element
        known = self.of_parents(
            coarse.x.array.reshape(-1, width)[coarse.function_space.dofmap.list]
        )
        for shape, points in enumerate(self.in_parent(element.points)):
            cells = np.flatnonzero(self.shape == shape)
            basis = subdivision.exact(element.tabulate(0, points)[0, :, :, 0])
            values = basis @ known[cells]
            fine.x.array.reshape(-1, width)[space.dofmap.list[cells]] = values
        fine.x.scatter_forward()
        return fine

    def inherit(self, tags: MeshTags | None) -> MeshTags | None:
        """The fine mesh's version of tags on entities of any dimension. Collective."""
        if tags is None:
            return None
        fine: Indices
        in_cells: Indices
        in_parent: Indices
        if tags.dim == self.coarse.topology.dim:
            cells = fine = np.arange(len(self.parent))
            owned = self.coarse.topology.index_map(tags.dim).size_local
            in_cells, in_parent = np.arange(owned)[:, None], 0 * cells
        else:
            cell = self.coarse.basix_cell()
            local = subdivision.parent_facets(cell, self.shapes, tags.dim)[self.shape]
            cells, facets = np.nonzero(local >= 0)
            fine = cell_entities(self.fine, tags.dim)[cells, facets]
            in_cells, in_parent = cell_entities(self.coarse, tags.dim), local[cells, facets]

        # Column 0 counts the ranks that know an entity's tag and column 1 sums what they know,
        # because any one of the ranks that share an entity may be alone in seeing it.
        marks = la.vector(self.coarse.topology.index_map(tags.dim), 2)
        _share(marks, tags.indices, np.column_stack([np.ones(len(tags.values)), tags.values]))
        inherited = la.vector(self.fine.topology.index_map(tags.dim), 2)
        known = self.of_parents(marks.array.reshape(-1, 2)[in_cells], cells)
        _share(inherited, fine, known[np.arange(len(cells)), in_parent])
        seen, sums = inherited.array.reshape(-1, 2).T
        entities = np.flatnonzero(seen).astype(np.int32)
        values = np.rint(sums[entities] / seen[entities]).astype(np.int32)
        return meshtags(self.fine, tags.dim, entities, values)


def unrefined(mesh: Mesh) -> Refinement:
    """The mesh as its own refinement, in which each cell is its only child."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    return Refinement(mesh, mesh, cells, 0 * cells, basix.geometry(mesh.basix_cell())[None])


def cell_facets(mesh: Mesh) -> Indices:
    """The facets of each cell. Collective."""
    return cell_entities(mesh, mesh.topology.dim - 1)


def cell_entities(mesh: Mesh, dim: int) -> Indices:
    """Each cell's entities of this dimension. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, per_cell)


def _share(vector: la.Vector, entities: Indices, rows: np.ndarray) -> None:
    vector.array.reshape(-1, 2)[entities] = rows
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
