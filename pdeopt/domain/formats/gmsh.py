"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary, with physical groups and data."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdeopt.domain.formats.grid import Block, Grid, Kind, Numbering, grouped
from pdeopt.domain.formats.parsing import Stream, decoded, leading_run, whole
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

_TYPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3},
    "triangle": {2: 3, 9: 6},
    "quadrilateral": {3: 4, 16: 8, 10: 9},
    "tetrahedron": {4: 4, 11: 10},
    "hexahedron": {5: 8, 17: 20, 12: 27},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_KINDS = {code: Kind(shape, n) for shape, codes in _TYPES.items() for code, n in codes.items()}

_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_VTK_ORDER = {
    Kind("tetrahedron", 10): [*range(8), 9, 8],
    Kind("hexahedron", 20): _HEXAHEDRON[:20],
    Kind("hexahedron", 27): _HEXAHEDRON,
}

_SECTION = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_CUT_OFF = "it is cut off before the end of a section"


class _Elements(NamedTuple):
    kind: Kind
    numbers: Indices
    nodes: Indices
    groups: dict[int, Indices]


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh, with the last time step of each view as data."""
    if not content.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        raise MeshError(
            "it is not a Gmsh mesh, which starts with $MeshFormat. Save it from Gmsh in "
            "format 4.1 or 2.2"
        )
    if b"$End" not in content.rstrip()[-256:].split()[-1]:
        raise MeshError(_CUT_OFF)
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    file = _File()
    position = 0
    while start := _SECTION.search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise MeshError(_CUT_OFF)
        file.add(name, content[start.end() : end])
        position = end + len(f"$End{name}")
    return [file.grid()]


class _File:
    """The sections read so far."""

    def __init__(self) -> None:
        self.version = 0.0
        self.byte_order: str | None = None
        self.size = "u8"
        self.names: dict[tuple[int, str], list[int]] = {}
        self.physical: dict[tuple[int, int], list[int]] = {}
        self.nodes: list[tuple[Indices, Array]] = []
        self.elements: list[_Elements] = []
        self.views: dict[tuple[str, str], list[tuple[Indices, Array]]] = defaultdict(list)
        self.steps: dict[tuple[str, str], int] = {}

    def add(self, section: str, body: bytes) -> None:
        if section == "MeshFormat":
            self._format(body)
        elif section == "PhysicalNames":
            for dim, tag, name in re.findall(rb"(?m)^\s*(\d)[ \t]+-?(\d+)[ \t]+(\S.*)", body):
                self.names.setdefault((int(dim), _unquoted(name)), []).append(int(tag))
        elif section in ("NodeData", "ElementData"):
            self._view(section, body)
        elif section in ("Entities", "PartitionedEntities"):
            self._entities(Stream(body, f"${section}", self.byte_order), section != "Entities")
        elif section in ("Nodes", "Elements"):
            count = 0
            if self.version < 4:
                line, _, body = body.lstrip().partition(b"\n")
                count = int(line)
            stream = Stream(body, f"${section}", self.byte_order)
            if section == "Nodes":
                self.nodes += self._nodes(stream) if self.version >= 4 else [_table(stream, count)]
            else:
                self.elements += (
                    self._elements(stream) if self.version >= 4 else _old_elements(stream, count)
                )
            stream.finish()

    def grid(self) -> Grid:
        if not self.nodes or not self.elements:
            raise MeshError(
                "it has no cells: it is cut off, or was saved before meshing, or its volumes or "
                "surfaces are in no physical group"
            )
        nodes = Numbering(np.concatenate([numbers for numbers, _ in self.nodes]), "node")
        points = np.concatenate([points for _, points in self.nodes])
        grid = Grid(points, [], names=self.names)
        for kind, _, listed, groups in self.elements:
            ordered = listed[:, _VTK_ORDER[kind]] if kind in _VTK_ORDER else listed
            grid.blocks.append(Block(kind.shape, nodes.rows(ordered), groups))
        for (section, name), parts in self.views.items():
            numbers, values = (np.concatenate(column) for column in zip(*parts, strict=True))
            if section == "NodeData":
                rows = nodes.find(numbers)
                grid.point_data[name] = np.full((len(points), values.shape[1]), np.nan)
                grid.point_data[name][rows[rows >= 0]] = values[rows >= 0]
                continue
            numbers, first = np.unique(numbers, return_index=True)
            given = Numbering(numbers, "element")
            padded = np.vstack([values[first], np.full(values.shape[1], np.nan)])
            for block, elements in zip(grid.blocks, self.elements, strict=True):
                if ((rows := given.find(elements.numbers)) >= 0).any():
                    block.data[name] = padded[rows]
        return grid

    def _format(self, body: bytes) -> None:
        line, _, one = body.lstrip().partition(b"\n")
        version, binary, size = line.split()
        self.version = float(version)
        if not (2 <= self.version < 3 or 4 <= self.version <= 4.1):
            raise MeshError(f"its format {self.version:g} is not supported. Save it as 4.1 or 2.2")
        self.size = f"u{int(size)}"
        if int(binary):
            self.byte_order = "<" if one.startswith(b"\x01") else ">"

    def _entities(self, stream: Stream, partitioned: bool) -> None:
        def tags() -> Indices:
            return stream.array("i4", stream.integer(self.size))

        if partitioned:
            stream.integer(self.size)
            stream.array("i4", 2 * stream.integer(self.size))
        for dim, count in enumerate(stream.array(self.size, 4).tolist()):
            for _ in range(count):
                entity, parent_dim = stream.integer("i4"), dim
                if partitioned:
                    parent_dim = stream.array("i4", 2)[0]
                    tags()
                stream.array("f8", 3 if dim == 0 and self.version > 4 else 6)
                # The sign is an orientation. A cut between partitions repeats its parent's groups.
                physical = np.abs(tags()).tolist()
                self.physical[dim, entity] = physical if parent_dim == dim else []
                if dim:
                    tags()

    def _blocks(self, stream: Stream) -> Iterator[tuple[int, int, int, int]]:
        """For each block of format 4: its entity's dimension and number, a type and a count."""
        for _ in range(stream.array(self.size, 4 if self.version > 4 else 2)[0]):
            dim, entity, code = stream.array("i4", 3).tolist()
            if self.version == 4:
                dim, entity = entity, dim
            yield dim, entity, code, stream.integer(self.size)

    def _nodes(self, stream: Stream) -> Iterator[tuple[Indices, Array]]:
        for dim, _, parametric, count in self._blocks(stream):
            width = 3 + dim * parametric
            if self.version == 4:
                numbers, points = _table(stream, count, width)
            else:
                numbers = stream.array(self.size, count)
                (points,) = stream.table(count, ("f8", width))
            yield numbers, points[:, :3]

    def _elements(self, stream: Stream) -> Iterator[_Elements]:
        for dim, entity, code, count in self._blocks(stream):
            kind = _kind(code)
            (rows,) = stream.table(count, (self.size if self.version > 4 else "i4", 1 + kind.nodes))
            groups = {tag: np.arange(count) for tag in self.physical.get((dim, entity), []) if tag}
            yield _Elements(kind, rows[:, 0], rows[:, 1:], dict(groups))

    def _view(self, section: str, body: bytes) -> None:
        header = []
        for _part in ("strings", "reals", "integers"):
            count, _, body = body.lstrip().partition(b"\n")
            *lines, body = body.split(b"\n", int(count))
            header.append(lines)
        key = section, _unquoted(header[0][0]) if header[0] else section
        step, components, entries = map(int, header[2][:3])
        # One step may be spread over several sections.
        if self.steps.get(key) != step:
            self.steps[key], self.views[key] = step, []
        stream = Stream(body, f"${section}", self.byte_order)
        self.views[key].append(_table(stream, entries, components))
        stream.finish()


def _table(stream: Stream, count: int, width: int = 3) -> tuple[Indices, Array]:
    numbers, values = stream.table(count, ("i4", 1), ("f8", width))
    return numbers.ravel(), values


def _old_elements(stream: Stream, count: int) -> Iterator[_Elements]:
    """Read the elements of format 2.2, where each has its own type and tags."""
    while count > 0:
        ahead = stream.ahead()
        if len(ahead) < 3:
            raise MeshError("it is cut off or damaged: $Elements holds less than it announces")
        first, second, tags = whole(ahead[:3]).tolist()
        kind = _kind(first if stream.byte_order else second)
        width = 1 + tags + kind.nodes
        if not stream.byte_order:
            run = len(leading_run(ahead, width + 2, slice(1, 3)))
            rows = np.delete(stream.table(min(run, count), ("i4", width + 2))[0], [1, 2], axis=1)
        elif second == 1:
            run = len(leading_run(ahead, width + 3, slice(3)))
            rows = stream.table(min(run, count), ("i4", 3), ("i4", width))[1]
        else:
            stream.array("i4", 3)
            (rows,) = stream.table(second, ("i4", width))
        groups = grouped(np.abs(rows[:, 1])) if tags else {}
        groups.pop(0, None)
        count -= len(rows)
        yield _Elements(kind, rows[:, 0], rows[:, -kind.nodes :], groups)


def _kind(code: int) -> Kind:
    if code not in _KINDS:
        raise MeshError(f"its elements of type {code} are not supported. Mesh it with order 1 or 2")
    return _KINDS[code]


def _unquoted(name: bytes) -> str:
    return decoded(name).strip().removeprefix('"').removesuffix('"')
