"""A domain in words: its cells, tags and fields."""

from hashlib import sha1

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, compute_incident_entities, exterior_facet_indices
from mpi4py import MPI

from pdeopt.domain.domain import Domain, cell_tags_of, facet_tags_of, point_sets_of
from pdeopt.domain.tags import Label, Tags
from pdeopt.parallel import Array, Indices, count


def describe(domain: Domain) -> str:
    """What `pdeopt mesh` prints. Collective, and the same on every rank."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    comm, space_dim = mesh.comm, mesh.geometry.dim
    cell_map = mesh.topology.index_map(dim)
    cells = np.arange(cell_map.size_local, dtype=np.int32)
    limits = np.array([_range(comm, x) for x in mesh.geometry.x.T[:space_dim]])
    limits[np.abs(limits) < 1e-14 * np.abs(limits).max()] = 0
    box = " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in limits)
    sizes = _range(comm, mesh.h(dim, cells))
    lines = [
        f"Cells:        {cell_map.size_global:,} ({mesh.topology.cell_name()}, "
        f"degree {mesh.geometry.cmaps[0].degree})",
        f"Nodes:        {mesh.geometry.index_map().size_global:,}",
        f"Dimension:    {dim}" + (f", in {space_dim}D space" if space_dim != dim else ""),
        f"Bounding box: {box}",
        f"Cell size:    {sizes[0]:.4g} to {sizes[1]:.4g}",
    ]

    cell_rows = _tag_rows(mesh, dim, cell_tags_of(domain))
    if cell_rows and (untagged := _untagged(comm, cells, cell_tags_of(domain))):
        cell_rows.append(["untagged", "", _counted(untagged, "cell")])
    boundary = exterior_facet_indices(mesh.topology)
    facet_rows = _tag_rows(mesh, dim - 1, facet_tags_of(domain), boundary)
    untagged = _untagged(comm, boundary, facet_tags_of(domain))
    of_all = _counted(count(comm, np.ones(len(boundary))), "boundary facet")
    fields = domain.fields

    lines += _table("Cell tags", cell_rows)
    lines += _table("Facet tags", facet_rows)
    lines.append(f"Untagged:     {untagged:,} of {of_all}")
    if sets := _point_set_rows(mesh, point_sets_of(domain)):
        lines += _table("Point sets", sets)
    lines += _table("Fields", [[name, *_field_row(field)] for name, field in fields.items()])
    return "\n".join(lines)


def _tag_rows(mesh: Mesh, dim: int, tags: Tags, boundary: Indices | None = None) -> list[list[str]]:
    owned = mesh.topology.index_map(dim).size_local
    synonyms: dict[tuple[int, ...], list[Label]] = {}
    for label, values in tags.groups.items():
        synonyms.setdefault(values, []).append(label)
    rows = []
    for labels in synonyms.values():
        entities = tags.entities(labels)
        entities = entities[entities < owned]
        text = _counted(count(mesh.comm, entities >= 0), tags.kind)
        if boundary is not None and (inner := count(mesh.comm, ~np.isin(entities, boundary))):
            text += f", {inner:,} of them interior"
        rows.append([*_label_columns(labels), text])
    return rows


def _point_set_rows(mesh: Mesh, sets: list[Tags]) -> list[list[str]]:
    """Each set with its number of vertices."""
    synonyms: dict[bytes, list[Label]] = {}
    sizes, vertices = {}, mesh.topology.index_map(0)
    for label in dict.fromkeys(label for tags in sets for label in tags.groups):
        marks = la.vector(vertices)
        for tags in (tags for tags in sets if label in tags.groups):
            mesh.topology.create_connectivity(tags.dim, 0)
            found = compute_incident_entities(mesh.topology, tags.entities(label), tags.dim, 0)
            marks.array[found] = 1
        marks.scatter_reverse(la.InsertMode.add)
        members = marks.array[: vertices.size_local] > 0
        key = b"".join(mesh.comm.allgather(sha1(members).digest()))
        synonyms.setdefault(key, []).append(label)
        sizes[key] = _counted(count(mesh.comm, members), "point")
    return [[*_label_columns(labels), sizes[key]] for key, labels in synonyms.items()]


def _label_columns(labels: list[Label]) -> list[str]:
    numbers = ", ".join(str(label) for label in labels if not isinstance(label, str))
    return [numbers, ", ".join(f'"{label}"' for label in labels if isinstance(label, str))]


def _untagged(comm: MPI.Comm, entities: Indices, tags: Tags) -> int:
    return count(comm, ~np.isin(entities, [] if tags.meshtags is None else tags.meshtags.indices))


def _field_row(field: fem.Function) -> list[str]:
    space = field.function_space
    comm, width = space.mesh.comm, space.dofmap.index_map_bs
    values = field.x.array.reshape(-1, width)[: space.dofmap.index_map.size_local]
    place = "cell" if space.ufl_element().degree == 0 else "point"
    kind = f"{place} scalar" if width == 1 else f"{place} vector of {width}"
    sizes = values[:, 0] if width == 1 else np.linalg.norm(values, axis=1)
    text = "{:.6g} to {:.6g}".format(*_range(comm, sizes[~np.isnan(sizes)]))
    if missing := count(comm, np.isnan(sizes)):
        text += f", no value at {_counted(missing, place)}"
    return [kind, text if width == 1 else f"length {text}"]


def _range(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    # Adding zero turns -0 into 0.
    return (
        comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN) + 0.0,
        comm.allreduce(float(values.max(initial=-np.inf)), MPI.MAX) + 0.0,
    )


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _table(title: str, rows: list[list[str]]) -> list[str]:
    if not rows:
        return [f"{title + ':':14}none"]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = ([x.ljust(n) for x, n in zip(row, widths, strict=True) if n] for row in rows)
    return [f"{title}:", *("  " + "  ".join(row).rstrip() for row in padded)]
