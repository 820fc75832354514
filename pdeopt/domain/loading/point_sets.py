"""What a file marks beyond cells and facets: points, edges in 3D, and sets of nodes."""

from collections import defaultdict
from dataclasses import replace

from pdeopt.domain.loading.cells import Cells
from pdeopt.domain.loading.groups import Groups, Tagging
from pdeopt.domain.tags import Label
from pdeopt.parallel import Indices


class PointSets:
    """Each set as the entities that it consists of, so that it can follow a refinement."""

    def __init__(self) -> None:
        # By the word that tells a set from others of its label, and the label.
        self._slots: dict[tuple[str, Label], dict[int, Indices]] = {}

    def add_group(self, label: Label, dim: int, slots: Indices) -> None:
        """Add tagged points or edges."""
        self._slots["edge" if dim else "point", label] = {dim: slots}

    def add_nodes(self, label: Label, slots: dict[int, Indices]) -> None:
        """Add what a set of nodes spans in each dimension."""
        self._slots["" if isinstance(label, str) else "nodes", label] = slots

    def update(self, other: "PointSets") -> None:
        """Add the other's sets, which replace those of the same label."""
        self._slots |= other._slots

    def taggings(self, cells: Cells, of_cells: Tagging, of_facets: Tagging) -> list[Tagging]:
        """A tagging for each dimension in use. A label such as 1 becomes "point 1" if taken."""
        groups: dict[int, Groups] = defaultdict(Groups)
        tags: dict[Label, int] = {}
        for word, label in sorted(self._slots, key=lambda key: key[0]):
            slots = {dim: x for dim, x in self._slots[word, label].items() if len(x)}
            # A boundary condition on a numbered set of nodes never means the cells of that number.
            taken = {*tags, *of_facets.groups, *(of_cells.groups if word != "nodes" else ())}
            if word and label in taken:
                label = f"{word} {label}"
            for dim, members in slots.items():
                groups[dim].add(tags.setdefault(label, len(tags)), members)
        found = (of_dim.tagging(dim, cells.slots(dim)) for dim, of_dim in sorted(groups.items()))
        return [
            replace(x, groups={label: x.groups[k] for label, k in tags.items() if k in x.groups})
            for x in found
        ]
