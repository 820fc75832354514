"""What every format is parsed into."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from pdeopt.domain.tags import Label
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

type Data = dict[str, npt.NDArray[Any]]


class Kind(NamedTuple):
    """A type of element: DOLFINx's name of its shape, and its number of nodes."""

    shape: str
    nodes: int

    @property
    def dim(self) -> int:
        """The element's topological dimension."""
        return _SHAPES[self.shape][0]

    @property
    def corners(self) -> int:
        """The element's number of vertices, which come first among its nodes."""
        return _SHAPES[self.shape][1]

    @property
    def degree(self) -> int:
        """The degree of the element's geometry, if that is 1 or 2."""
        return 1 if self.nodes == self.corners else 2

    def __str__(self) -> str:
        return self.shape if self.degree == 1 else f"{self.nodes}-node {self.shape}"


_SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass
class Block:
    """Elements of one shape.

    Attributes:
        nodes: Rows of the grid's points, in VTK's order.
        groups: The elements that carry each tag.
        data: Named values, with a row for each element.
    """

    shape: str
    nodes: Indices
    groups: dict[int, Indices] = field(default_factory=dict)
    data: Data = field(default_factory=dict)

    @property
    def kind(self) -> Kind:
        """The type of the block's elements."""
        return Kind(self.shape, self.nodes.shape[1])


@dataclass
class Grid:
    """Points and elements of any dimension, as a file lists them.

    Attributes:
        points: None if the elements refer to the points of another grid.
        names: The tags that a name stands for among the elements of a dimension.
        node_sets: Sets of points, by name or number.
        notices: What the user should know about how the file was read.
        from_mesh: For a file that counts the entities of a mesh, the grid it means on that mesh.
    """

    points: Array | None
    blocks: list[Block]
    point_data: Data = field(default_factory=dict)
    names: dict[tuple[int, str], list[int]] = field(default_factory=dict)
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    from_mesh: Callable[["Grid"], "Grid"] | None = None

    def on(self, mesh: "Grid") -> "Grid":
        """This grid of tags or fields, with its elements listed."""
        return self.from_mesh(mesh) if self.from_mesh else self

    @property
    def dim(self) -> int:
        """The highest dimension among the grid's elements."""
        return max((block.kind.dim for block in self.blocks if len(block.nodes)), default=0)

    def of_dimension(self, dim: int) -> list[Block]:
        """The blocks that have elements of this dimension."""
        return [block for block in self.blocks if block.kind.dim == dim and len(block.nodes)]


def grouped(tags: npt.NDArray[Any]) -> dict[int, Indices]:
    """The rows that hold each tag. Huge values are what writers put for "none"."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return {
        int(value): rows
        for value, rows in zip(values.tolist(), np.split(order, starts[1:]), strict=False)
        if abs(value) < np.iinfo(np.int32).max
    }


class Numbering:
    """The numbers that a file gives to its nodes or elements, in any order and with gaps."""

    def __init__(self, numbers: Indices, what: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._what = what
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise MeshError(f"it defines {what} {repeated[0]} twice")

    def find(self, numbers: Indices) -> Indices:
        """The row of each number, or -1."""
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        at = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[at] == numbers, self._order[at], -1)

    def rows(self, numbers: Indices) -> Indices:
        """The row of each number, all of which must exist."""
        rows = self.find(numbers)
        if (rows < 0).any():
            raise MeshError(f"it refers to {self._what} {numbers[rows < 0][0]}, which is missing")
        return rows
