"""From mesh files, read by one rank, to a distributed `Domain`."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from pdeopt.domain.building import build_mesh
from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of, point_sets_of
from pdeopt.domain.tags import Tags
from pdeopt.errors import MeshError, warn
from pdeopt.failures import on_root
from pdeopt.parallel import Array, Indices, fetch

if TYPE_CHECKING:
    from pdeopt.domain.loading.assembly import WholeMesh
    from pdeopt.domain.loading.groups import Tagging

type FileName = str | PathLike[str]


def read_mesh(
    path: FileName,
    tags: FileName | Iterable[FileName] | None = None,
    *,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh file, with its tags and fields. Collective.

    It may be from Gmsh, XDMF, VTK, Abaqus, Exodus, MED, Medit or DOLFIN XML, and may be gzipped.
    A mesh in a plane of constant z comes out two-dimensional. Point and cell data become Functions
    in `domain.fields`. Where both have the same name, the cell data is "NAME (cells)".

    Args:
        path: The mesh file.
        tags: One or several files with cell or facet tags, which replace the mesh file's own.
        comm: The ranks that share the mesh.

    Raises:
        MeshError: With the file's name and what is wrong with it.
    """
    given: list[Any] = [path]
    if tags is not None:
        given += tags if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
    for name in given:
        if not isinstance(name, str | PathLike):
            raise MeshError(f"read_mesh takes the paths of files, not {name!r}.")
    loaded = on_root(comm, lambda: _load([Path(name) for name in given]))
    outline = comm.bcast(loaded and _without_rows(loaded))
    whole: WholeMesh = loaded or outline
    for notice in whole.notices:
        warn(notice)

    element = basix.ufl.element("P", whole.shape, whole.degree, shape=(whole.points.shape[1],))
    mesh = build_mesh(comm, whole.nodes, element, whole.points)
    of_cells = partial(fetch, comm, rows=np.asarray(mesh.topology.original_cell_index))
    of_points = partial(fetch, comm, rows=np.asarray(mesh.geometry.input_global_indices))

    def tags_of(tagging: "Tagging") -> meshes.MeshTags | None:
        return _tags(mesh, tagging.dim, of_cells(tagging.values)) if tagging.groups else None

    domain = Domain(mesh, tags_of(whole.cell_tags), tags_of(whole.facet_tags))
    cell_tags_of(domain).groups = whole.cell_tags.groups
    facet_tags_of(domain).groups = whole.facet_tags.groups
    point_sets_of(domain).extend(Tags("point", tags_of(x), x.groups) for x in whole.point_sets)

    fields = {}
    for name, table in whole.point_fields.items():
        by_cell = of_points(table)[mesh.geometry.dofmaps[0]]
        fields[name] = _function(mesh, name, ("Lagrange", whole.degree), by_cell)
    for name, table in whole.cell_fields.items():
        while name in fields:
            name += " (cells)"
        fields[name] = _function(mesh, name, ("DG", 0), of_cells(table)[:, None])
    domain.fields = fields
    return domain


def _load(paths: list[Path]) -> "WholeMesh":
    # Imported here, so that programs without a mesh file do not wait for the parsers.
    from pdeopt.domain.loading.assembly import load

    return load(paths[0], paths[1:])


def _without_rows(whole: "WholeMesh") -> "WholeMesh":
    def bare(tagging: "Tagging") -> "Tagging":
        return replace(tagging, values=tagging.values[:0])

    return replace(
        whole,
        points=whole.points[:0],
        nodes=whole.nodes[:0],
        cell_tags=bare(whole.cell_tags),
        facet_tags=bare(whole.facet_tags),
        point_sets=list(map(bare, whole.point_sets)),
        point_fields={name: table[:0] for name, table in whole.point_fields.items()},
        cell_fields={name: table[:0] for name, table in whole.cell_fields.items()},
    )


def _tags(mesh: meshes.Mesh, dim: int, by_cell: Indices) -> meshes.MeshTags:
    """Tags from the values on each cell's entities, of which negative ones mean none."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    entities = mesh.topology.connectivity(mesh.topology.dim, dim).array
    values = by_cell.ravel()
    tagged, first = np.unique(entities[values >= 0], return_index=True)
    return meshes.meshtags(mesh, dim, tagged, values[values >= 0][first])


def _function(
    mesh: meshes.Mesh, name: str, element: tuple[str, int], by_cell: Array
) -> fem.Function:
    """A Function from its values by cell, node and component."""
    width = by_cell.shape[2]
    space = fem.functionspace(mesh, element if width == 1 else (*element, (width,)))
    function = fem.Function(space, name=name)
    function.x.array.reshape(-1, width)[space.dofmap.list] = by_cell
    return function
