"""Tags: which of a file's arrays holds them, and one value for each entity where they overlap."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid, grouped
from pdeopt.domain.tags import Label
from pdeopt.parallel import Indices

UNTAGGED = -1

_TAG_LIKE = re.compile(r"tag|mark|material|region|domain|medit:ref|entityids|name_to_read", re.I)
_NEVER_TAGS = re.compile(r"gmsh:(?!physical)|bulk_\w+_ids|(global|original)\w*ids?$", re.I)
_NODE_TAGS = re.compile(r"(point|node|vertex)_?(tag|group|marker)s?", re.I)


@dataclass(frozen=True)
class Tagging:
    """Tags on the entities of one dimension.

    Attributes:
        values: For each cell, the value on each of its entities, or `UNTAGGED`.
        groups: The values that each number and name stands for.
    """

    dim: int
    values: Indices
    groups: dict[Label, tuple[int, ...]]


def node_sets_of(grid: Grid) -> dict[Label, Indices]:
    """The grid's own sets of nodes, and those that an integer array with a telling name marks."""
    sets = dict(grid.node_sets)
    for name, values in grid.point_data.items():
        if _NODE_TAGS.fullmatch(name) and values.dtype.kind in "iu" and values.shape[1] == 1:
            sets |= {tag: rows for tag, rows in grouped(values.ravel()).items() if tag}
    return sets


def groups_of(block: Block, accept_floats: bool) -> dict[int, Indices]:
    """The block's own groups, or else those of its integer array that looks most like tags."""
    if block.groups:
        return block.groups

    def is_candidate(name: str) -> bool:
        values = block.data[name]
        if values.shape[1] != 1 or _NEVER_TAGS.match(name):
            return False
        if values.dtype.kind in "iub":
            return True
        return (accept_floats or name == "gmsh:physical") and bool((values == values.round()).all())

    candidates = list(filter(is_candidate, block.data))
    if not candidates:
        return {}
    name = max(candidates, key=lambda x: (x == "gmsh:physical", bool(_TAG_LIKE.search(x))))
    groups = grouped(block.data[name].ravel())
    if name == "gmsh:physical":
        groups.pop(0, None)
    return groups


class Groups:
    """Numbered and named sets of the entities of one dimension. They may overlap.

    Attributes:
        reserved: Numbers that mean something else in the file, so that no name may get them.
    """

    def __init__(self) -> None:
        self.members: dict[int, list[Indices]] = defaultdict(list)
        self.names: dict[str, list[int]] = {}
        self.reserved: set[int] = set()

    def add(self, tag: int, entities: Indices) -> None:
        """Put entities into a group. Negative ones are skipped."""
        if (entities >= 0).any():
            self.members[tag].append(entities[entities >= 0])

    def add_named(self, name: str, entities: Indices) -> None:
        """Make a group with the next free number, unless the name is taken."""
        if len(entities) and not self.has(name):
            tag = max([0, *self.members, *self.reserved, *map(max, self.names.values())]) + 1
            self.names[name] = [tag]
            self.add(tag, entities)

    def has(self, name: str) -> bool:
        """Whether a group has this name, in any case."""
        return any(name.lower() == other.lower() for other in self.names)

    def tagging(self, dim: int, shape: tuple[int, int]) -> Tagging:
        """One value for each of a table of slots.

        It is the group's number, or a new one for an overlap of groups, and for a negative number,
        which forms cannot take.
        """
        values = np.full(np.prod(shape), UNTAGGED, dtype=np.int32)
        tags_of: dict[int, list[int]] = {}
        unused = max([0, *self.members]) + 1
        for tag, parts in sorted(self.members.items()):
            entities = np.concatenate(parts)
            before = values[entities]
            for old in np.unique(before).tolist():
                is_plain = old == UNTAGGED and tag >= 0
                new, unused = (tag, unused) if is_plain else (unused, unused + 1)
                values[entities[before == old]] = new
                tags_of[new] = [*tags_of.get(old, []), tag]
        held: dict[int, list[int]] = {tag: [] for tag in sorted(self.members)}
        for value in np.unique(values).tolist():
            for tag in tags_of.get(value, []):
                held[tag].append(value)
        labels: dict[Label, tuple[int, ...]] = {tag: tuple(x) for tag, x in held.items()}
        for name, tags in self.names.items():
            if found := {value for tag in tags for value in held.get(tag, [])}:
                labels[name] = tuple(sorted(found))
        return Tagging(dim, values.reshape(shape), labels)
