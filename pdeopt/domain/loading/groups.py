"""Tags: which of a file's arrays holds them, and one value for each entity where they overlap."""

import re
from collections import defaultdict

import numpy as np

from pdeopt.domain.formats.grid import Block, grouped
from pdeopt.domain.tags import Label
from pdeopt.parallel import Indices

UNTAGGED = -1

_TAG_LIKE = re.compile(r"tag|mark|material|region|domain|medit:ref|entityids|name_to_read", re.I)
_NEVER_TAGS = re.compile(r"gmsh:(?!physical)|bulk_\w+_ids|(global|original)\w*ids?$", re.I)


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
    """Numbered and named sets of the entities of one dimension. They may overlap."""

    def __init__(self) -> None:
        self.members: dict[int, list[Indices]] = defaultdict(list)
        self.names: dict[str, int] = {}

    def add(self, tag: int, entities: Indices) -> None:
        """Put entities into a group. Negative ones are skipped."""
        if (entities >= 0).any():
            self.members[tag].append(entities[entities >= 0])

    def add_named(self, name: str, entities: Indices) -> None:
        """Make a group with the next free number, unless the name is taken."""
        if len(entities) and not self.has(name):
            self.names[name] = max([0, *self.members, *self.names.values()]) + 1
            self.add(self.names[name], entities)

    def has(self, name: str) -> bool:
        """Whether a group has this name, in any case."""
        return any(name.lower() == other.lower() for other in self.names)

    def one_value_each(self, count: int) -> tuple[Indices, dict[Label, tuple[int, ...]]]:
        """Each entity's value, and the values that each label stands for.

        The value is the group's number, or a new one for each overlap of groups.
        """
        values = np.full(count, UNTAGGED, dtype=np.int32)
        tags_of: dict[int, list[int]] = {}
        unused = max(self.members, default=0) + 1
        for tag, parts in sorted(self.members.items()):
            entities = np.concatenate(parts)
            before = values[entities]
            for old in np.unique(before).tolist():
                new, unused = (tag, unused) if old == UNTAGGED else (unused, unused + 1)
                values[entities[before == old]] = new
                tags_of[new] = [*tags_of.get(old, []), tag]
        held: dict[int, list[int]] = {tag: [] for tag in sorted(self.members)}
        for value in np.unique(values).tolist():
            for tag in tags_of.get(value, []):
                held[tag].append(value)
        labels: dict[Label, tuple[int, ...]] = {tag: tuple(x) for tag, x in held.items()}
        return values, labels | {name: labels[x] for name, x in self.names.items() if x in held}
