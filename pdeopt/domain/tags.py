"""Tagged parts of a mesh, found by number or by name."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from pdeopt.errors import MeshError, ProblemError
from pdeopt.parallel import Indices

type Label = int | str
type Labels = Label | Iterable[Label]
type Names = Mapping[str, int | tuple[int, int]]


class Tags:
    """The tags on the entities of one dimension, and the labels that select them.

    Attributes:
        groups: The tag values that each label stands for. There are several where groups of a
            mesh file overlap, because an entity carries one value only.
    """

    def __init__(
        self, kind: str, meshtags: MeshTags | None, groups: Mapping[Label, tuple[int, ...]]
    ) -> None:
        self.kind = kind
        self.meshtags = meshtags
        self.groups = dict(groups)

    @classmethod
    def named(cls, mesh: Mesh, kind: str, meshtags: MeshTags | None, names: Names) -> "Tags":
        """Label the "cell" or "facet" tags by their values and by `names`. Collective."""
        dim = mesh.topology.dim - (kind == "facet")
        if meshtags is None:
            return cls(kind, None, {})
        if meshtags.dim != dim:
            raise MeshError(
                f"{kind}_tags must mark entities of dimension {dim}, not {meshtags.dim}."
            )
        values = set().union(*mesh.comm.allgather(np.unique(meshtags.values).tolist()))
        groups: dict[Label, tuple[int, ...]] = {value: (value,) for value in sorted(values)}
        for name, tag in names.items():
            tag_dim, value = tag if isinstance(tag, tuple) else (dim, tag)
            if tag_dim == dim and value in values:
                groups[name] = (int(value),)
        return cls(kind, meshtags, groups)

    @property
    def dim(self) -> int:
        """The dimension of the tagged entities, if there are any."""
        assert self.meshtags is not None
        return int(self.meshtags.dim)

    def values(self, labels: Labels) -> tuple[int, ...]:
        """The tag values that the labels stand for."""
        values: set[int] = set()
        for label in as_list(labels):
            if label not in self.groups:
                raise ProblemError(f"The mesh has no {self.kind} tag {label!r}. {self.listing()}")
            values.update(self.groups[label])
        return tuple(sorted(values))

    def entities(self, labels: Labels) -> Indices:
        """This rank's entities, ghosts included, that carry one of the labels."""
        values = self.values(labels)
        assert self.meshtags is not None
        return np.asarray(self.meshtags.indices[np.isin(self.meshtags.values, values)])

    def listing(self) -> str:
        """A sentence on the labels there are, for error messages."""
        if not self.groups:
            return f"It has no {self.kind} tags at all."
        return f"Its {self.kind} tags are {', '.join(map(repr, self.groups))}."


def as_list(labels: Labels) -> list[Label]:
    """One label or several as a list, which is not empty."""
    found: list[Any] = (
        list(labels) if isinstance(labels, list | tuple | set | np.ndarray) else [labels]
    )
    if not found or not all(isinstance(label, str | Integral) for label in found):
        raise ProblemError(f"Expected a tag's number or name, or a list of them, not {labels!r}.")
    return [label if isinstance(label, str) else int(label) for label in found]
