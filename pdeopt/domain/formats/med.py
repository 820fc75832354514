"""Salome's MED format, through meshio, once h5py has taken out what meshio fails on.

An element or node belongs to one numbered *family*, and a family to any number of named groups.
"""

import io
from collections import defaultdict
from typing import Any

import numpy as np

from pdeopt.domain.formats.from_meshio import grid_from
from pdeopt.domain.formats.grid import Grid, grouped
from pdeopt.domain.formats.parsing import padded_name
from pdeopt.errors import MeshError

_REMEDY = (
    "In Salome, export one unstructured mesh of first order, or of second without centre nodes"
)


def read(content: bytes) -> list[Grid]:
    """The mesh with its families, groups and fields."""
    import h5py
    import meshio

    copy = io.BytesIO(content)
    with h5py.File(copy, "r+") as file:
        meshes = list(file.get("ENS_MAA", []))
        if len(meshes) != 1:
            raise MeshError(f"it holds {len(meshes)} meshes. {_REMEDY}")
        mesh = file["ENS_MAA"][meshes[0]]
        families = mesh["FAS"] if "FAS" in mesh else file.require_group(f"FAS/{meshes[0]}")
        of_elements, of_nodes = (_take_groups(families, x) for x in ("ELEME", "NOEUD"))
        elements = (mesh if "NOE" in mesh else next(iter(mesh.values()))).get("MAI", {})
        for block in elements.values():
            if "FAM" not in block and "NOD" in block:
                block["FAM"] = np.zeros(block["NOD"].attrs["NBR"], dtype=int)
        skipped = _prune_fields(file.get("CHA", {}), set(elements))

    grid = grid_from(lambda: meshio.med.read(copy), _REMEDY)
    grid.notices += [
        f"the field {x!r} is skipped: it is neither on the nodes nor one value for each element"
        for x in skipped
    ]
    for block in grid.blocks:
        block.groups = grouped(block.data.pop("cell_tags").ravel())
        block.groups.pop(0, None)
        for name, numbers in of_elements.items():
            if not block.groups.keys().isdisjoint(numbers):
                grid.names[block.kind.dim, name] = numbers
    if (family := grid.point_data.pop("point_tags", None)) is not None:
        grid.node_sets = {x: np.flatnonzero(np.isin(family, own)) for x, own in of_nodes.items()}
    return [grid]


def _take_groups(families: Any, kind: str) -> dict[str, list[int]]:
    """The families of each group. meshio fails on accents, and on a family in no group."""
    groups = defaultdict(list)
    for family in families.get(kind, {}).values():
        for name in family["GRO/NOM"][()] if "GRO" in family else []:
            groups[padded_name(name)].append(int(family.attrs["NUM"]))
    if kind in families:
        del families[kind]
    return groups


def _prune_fields(fields: Any, element_types: set[str]) -> list[str]:
    """Keep the last step of each field that meshio can read, and name the other fields."""
    skipped = []
    for name in list(fields):
        steps = fields[name]
        for step in sorted(steps)[:-1]:
            del steps[step]
        supports = {key: part for step in steps.values() for key, part in step.items()}
        on_elements = set(supports) == {f"MAI.{x}" for x in element_types} and all(
            values.attrs["NGA"] == 1 for part in supports.values() for values in part.values()
        )
        if set(supports) != {"NOE"} and not on_elements:
            skipped.append(name)
            del fields[name]
    return skipped
