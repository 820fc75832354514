"""From a mesh file, read by one rank, to a distributed `Domain`."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, io
from dolfinx import mesh as meshes
from dolfinx.io.utils import cell_perm_vtk
from mpi4py import MPI

from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of
from pdeopt.domain.gmsh import Entities, read_gmsh
from pdeopt.errors import MeshError
from pdeopt.failures import on_root
from pdeopt.parallel import Array, Indices

# meshio's names, with the cell and its geometry's degree.
_CELLS = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}


def read_mesh(path: str | PathLike[str], *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh file. Its physical groups become tags, with their names. Collective.

    A flat mesh comes out two-dimensional.

    Raises:
        MeshError: With the file's name and what is wrong with it.
    """
    content = on_root(comm, lambda: _load(Path(path)))
    outline = comm.bcast(content and (content[0][:0], *map(_emptied, content[1:])))
    points, cells, facets = content or outline

    cell, degree = _CELLS[cells.kind]
    geometry = ufl.Mesh(basix.ufl.element("P", cell, degree, shape=(points.shape[1],)))
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)
    mesh = meshes.create_mesh(comm, _ordered(cells), geometry, points, partitioner)
    dim = mesh.topology.dim
    domain = Domain(mesh, _tags(mesh, dim, cells), _tags(mesh, dim - 1, facets))
    for tags, entities in ((cell_tags_of(domain), cells), (facet_tags_of(domain), facets)):
        present = set(tags.groups)
        groups = entities.groups.items() if entities else ()
        tags.groups = {
            label: kept
            for label, values in groups
            if (kept := tuple(v for v in values if v in present))
        }
    return domain


def _load(path: Path) -> tuple[Array, Entities, Entities | None]:
    try:
        if not path.is_file():
            raise MeshError("there is no such file")
        points, cells, facets = read_gmsh(path)
        for entities in (cells, facets):
            if entities and entities.kind not in _CELLS:
                raise MeshError(
                    f"its {entities.kind} elements are not supported. Use simplices, "
                    "quadrilaterals or hexahedra, of first or of complete second order"
                )
        return _compacted(points, cells, facets)
    except (MeshError, OSError) as error:
        raise MeshError(f"Cannot read the mesh {path}: {error}.") from error


def _compacted(
    points: Array, cells: Entities, facets: Entities | None
) -> tuple[Array, Entities, Entities | None]:
    """Without unused points and constant coordinates, and without the facets of no cell."""
    used = np.unique(cells.nodes)
    if used[0] < 0 or used[-1] >= len(points) or not np.isfinite(points[used]).all():
        raise MeshError("its cells refer to points that are missing or not finite")
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    points = points[used]
    extent = np.ptp(points, axis=0)
    dim = len(basix.topology(basix.CellType[_CELLS[cells.kind][0]])) - 1
    width = max(dim, 1 + int(np.flatnonzero(extent > 1e-12 * extent.max()).max(initial=0)))
    if facets is not None:
        inside = (numbers[facets.nodes] >= 0).all(axis=1)
        facets = replace(facets, nodes=numbers[facets.nodes[inside]], values=facets.values[inside])
    return (
        np.ascontiguousarray(points[:, :width]),
        replace(cells, nodes=numbers[cells.nodes]),
        facets,
    )


def _emptied(entities: Entities | None) -> Entities | None:
    return entities and replace(entities, nodes=entities.nodes[:0], values=entities.values[:0])


def _ordered(entities: Entities) -> Indices:
    """The nodes in DOLFINx's order."""
    cell = meshes.to_type(_CELLS[entities.kind][0])
    return np.ascontiguousarray(
        entities.nodes[:, cell_perm_vtk(cell, entities.nodes.shape[1])], np.int64
    )


def _tags(mesh: meshes.Mesh, dim: int, entities: Entities | None) -> meshes.MeshTags | None:
    if entities is None or not entities.groups:
        return None
    tagged = entities.values != 0
    nodes, values = io.distribute_entity_data(
        mesh, dim, _ordered(entities)[tagged], entities.values[tagged]
    )
    mesh.topology.create_connectivity(dim, 0)
    return meshes.meshtags_from_entities(
        mesh, dim, graph.adjacencylist(nodes.astype(np.int32)), values
    )
