"""Abaqus's sets of nodes and of elements."""

from collections import defaultdict

import numpy as np

from pdeopt.domain.formats.abaqus_syntax import Card
from pdeopt.errors import MeshError
from pdeopt.parallel import Indices

# A range stays one until the numbers are known, because it may span gaps of any size.
type Members = list[Indices | range]


class Sets:
    """Named sets of numbers. As in Abaqus, names ignore case.

    Attributes:
        defined: The numbers of the nodes or elements read so far.
    """

    def __init__(self) -> None:
        self.defined: list[Indices] = []
        self._members: dict[str, Members] = defaultdict(list)
        self._public: dict[str, str] = {}

    def add(self, name: str, members: Members, internal: bool = False) -> None:
        """Make a set, or extend it."""
        self._members[name.lower()] += members
        if not internal:
            self._public.setdefault(name.lower(), name)

    def listed(self, card: Card) -> Members:
        """The members that a *Nset or *Elset card gives."""
        if "generate" not in card.options:
            return self._named([entry for line in card.lines() for entry in line])
        lines = ([int(entry or 0) for entry in [*line, ""]] for line in card.lines())
        return [range(x[0], (x[1] or x[0]) + 1, (x[2:] or [0])[0] or 1) for x in lines]

    def resolve(self, entries: list[str]) -> Indices:
        """The members that numbers and names of sets stand for."""
        return self._numbers(self._named(entries))

    def public(self) -> dict[str, Indices]:
        """The sets that the user named."""
        return {name: self._numbers(self._members[key]) for key, name in self._public.items()}

    def _numbers(self, parts: Members) -> Indices:
        ranges = [part for part in parts if isinstance(part, range)]
        found = [np.empty(0, np.int64), *(part for part in parts if not isinstance(part, range))]
        defined = np.sort(np.hstack([found[0], *self.defined])) if ranges else found[0]
        for span in ranges:
            within = defined[slice(*np.searchsorted(defined, (span.start, span.stop)))]
            found.append(within[(within - span.start) % span.step == 0])
        return np.concatenate(found)

    def _named(self, entries: list[str]) -> Members:
        found: Members = [np.array([int(x) for x in entries if x.isdigit()], dtype=np.int64)]
        for name in (entry for entry in entries if entry and not entry.isdigit()):
            # A name with a dot belongs to an instance without a mesh.
            if name.lower() not in self._members and "." not in name:
                raise MeshError(f"it refers to the set {name!r}, which it does not define")
            found += self._members.get(name.lower(), [])
        return found
