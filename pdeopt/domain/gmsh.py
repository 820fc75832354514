"""Gmsh files as plain arrays. meshio parses them, so Gmsh itself is not needed."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from pdeopt.domain.tags import Label
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices


@dataclass(frozen=True)
class Entities:
    """The cells, or the facets, of a file.

    Attributes:
        kind: meshio's name of their type.
        nodes: In VTK's order.
        values: Each one's tag, 0 for none.
        groups: The values that each physical group's number and name stand for.
    """

    kind: str
    nodes: Indices
    values: Indices
    groups: dict[Label, tuple[int, ...]]


def read_gmsh(path: Path) -> tuple[Array, Entities, Entities | None]:
    """The points, the cells and the facets."""
    mesh = _parse(path)
    dim = max((block.dim for block in mesh.cells), default=0)
    cells = _entities(mesh, dim)
    if dim == 0 or cells is None:
        raise MeshError("it has no cells. Put the volumes or surfaces into a physical group")
    return mesh.points, cells, _entities(mesh, dim - 1)


def _parse(path: Path) -> meshio.Mesh:
    with path.open("rb") as file:
        head = file.read(64)
        file.seek(max(path.stat().st_size - 256, 0))
        tail = file.read().split()
    if not tail:
        raise MeshError("it is empty")
    if not head.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        raise MeshError("it is not a Gmsh mesh, which starts with $MeshFormat")
    if b"$End" not in tail[-1]:
        raise MeshError("it is cut off before the end of a section")
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return meshio.gmsh.read(path)
    except Exception as error:
        if "Incompatible cell data" in str(error):
            raise MeshError(
                "only some elements have a physical group. Save it without -save_all"
            ) from error
        raise MeshError(f"it is damaged ({type(error).__name__}: {error})") from error


def _entities(mesh: meshio.Mesh, dim: int) -> Entities | None:
    blocks = [k for k, block in enumerate(mesh.cells) if block.dim == dim and len(block)]
    kinds = sorted({mesh.cells[k].type for k in blocks})
    if not kinds:
        return None
    if len(kinds) > 1:
        raise MeshError(
            f"it mixes {' and '.join(kinds)} elements. Mesh it with one type: in Gmsh, drop "
            "Recombine, or set Mesh.SubdivisionAlgorithm = 1"
        )
    listed = np.concatenate([mesh.cells[k].data for k in blocks])
    # Format 2.2 lists an element once for each group that it is in.
    _, first, entity = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    names = {name: int(tag) for name, (tag, d) in mesh.field_data.items() if d == dim}
    members: dict[int, Indices] = {}
    if "gmsh:physical" in mesh.cell_data:
        tags = np.concatenate([mesh.cell_data["gmsh:physical"][k] for k in blocks])
        members = {int(tag): entity[tags == tag] for tag in np.unique(tags) if tag}
    # Format 4.1 gives only the first group as the tag, and the named ones as sets.
    offsets = np.cumsum([0, *(len(mesh.cells[k]) for k in blocks)])
    for name in names.keys() & mesh.cell_sets.keys():
        parts = [
            start + mesh.cell_sets[name][k].astype(int)
            for start, k in zip(offsets, blocks, strict=False)
        ]
        members[names[name]] = entity[np.concatenate(parts)]
    values, groups = _one_value_each(len(first), members)
    groups |= {name: groups[tag] for name, tag in names.items() if tag in groups}
    order = np.argsort(first)
    return Entities(kinds[0], listed[first[order]], values[order], groups)


def _one_value_each(
    count: int, members: dict[int, Indices]
) -> tuple[Indices, dict[Label, tuple[int, ...]]]:
    """An entity's tag is its group's number, or a new one for each overlap of groups."""
    values = np.zeros(count, dtype=np.int32)
    groups: dict[Label, tuple[int, ...]] = {}
    unused = max(members, default=0) + 1
    for tag, entities in sorted(members.items()):
        before, own = values[entities], []
        for old in np.unique(before).tolist():
            new, unused = (unused, unused + 1) if old else (tag, unused)
            values[entities[before == old]] = new
            groups = {
                label: (*held, new) if old in held else held for label, held in groups.items()
            }
            own.append(new)
        if own:
            groups[tag] = tuple(own)
    return values, groups
