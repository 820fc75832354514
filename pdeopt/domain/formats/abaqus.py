"""Abaqus input files with one meshed part. Sets and surfaces are named tags."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pdeopt.domain.formats.abaqus_sets import Sets
from pdeopt.domain.formats.abaqus_syntax import Card, cards
from pdeopt.domain.formats.grid import Block, Grid, Kind, Numbering
from pdeopt.domain.formats.parsing import numbers, whole
from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

# The name of an element type, with its number of nodes as the group, for each dimension.
_FAMILIES = {
    3: r"(?:C|DC|DCC|AC|EMC|Q|QEC|FC)3D(\d+)[A-Z]*|SC(\d)[A-Z]*",
    2: r"(?:CPS|CPEG?|CAX|CGAX|DCAX|DCCAX|ACAX|DC2D|DCC2D|AC2D|EMC2D|C2D|M3D|SFM3D|DS|S)"
    r"(\d)(?:R5|[A-Z]*)",
    1: r"(?:T2D|T3D|DC1D|DCC1D|AC1D)(\d)[A-Z]*",
}
_SHAPES = {
    1: {2: "interval", 3: "interval"},
    2: dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    3: dict.fromkeys((4, 10), "tetrahedron")
    | dict.fromkeys((8, 20, 27), "hexahedron")
    | dict.fromkeys((6, 15), "prism")
    | {5: "pyramid"},
}
_OTHER_KINDS = {
    r"STRI3": Kind("triangle", 3),
    r"STRI65": Kind("triangle", 6),
    r"(B|PIPE)[23][13]H?": Kind("interval", 2),
    r"(B|PIPE)[23]2H?": Kind("interval", 3),
}
_WITHOUT_VOLUME = r"(MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|R[23]D|RB[23]D|RAX).*"
_VTK_ORDER = {
    Kind("interval", 3): [0, 2, 1],
    Kind("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}
# The shape and the corners of the faces S1, S2, ...
_FACES = {
    "triangle": ("interval", ["01", "12", "20"]),
    "quadrilateral": ("interval", ["01", "12", "23", "30"]),
    "tetrahedron": ("triangle", ["012", "031", "132", "230"]),
    "hexahedron": ("quadrilateral", ["0123", "4765", "0451", "1562", "2673", "3740"]),
}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_FLATTEN = "Have Abaqus/CAE write the input file, with every node and element listed"


def read(content: bytes, path: Path) -> list[Grid]:
    """The mesh, placed as in the assembly."""
    listed = list(cards(content, path.parent))
    if not any(card.keyword in ("node", "part", "heading") for card in listed):
        raise MeshError("it is not an Abaqus input file, which has *Node and *Element")
    if not listed[-1].data and not listed[-1].keyword.startswith("end"):
        raise MeshError(f"it is cut off in the line *{listed[-1].keyword.upper()}")
    selected, placement = _the_instance(listed)
    model = _Model()
    for card in selected:
        model.add(card)
    grid = model.grid()
    assert grid.points is not None
    grid.points = _placed(grid.points, placement)
    if listed[-1].keyword == "element":
        used = np.hstack(
            [*(x[:, 1:].ravel() for xs in model.elements.values() for x in xs), *model.surplus]
        )
        _check_last_elements(listed[-1], used, len(grid.points))
    return [grid]


def _check_last_elements(card: Card, used: Indices, node_count: int) -> None:
    """Detect a truncated file by the nodes that it orphans, since the format has no end mark."""
    unused = node_count - len(np.unique(used))
    ends_with_line = card.data.rstrip(" \t").endswith("\n")
    if unused > (max(8, node_count // 20) if ends_with_line else 0):
        raise MeshError(
            f"it seems cut off: it ends in a list of elements, and {unused} of its nodes are in "
            "none. If it is complete, add a last line *End"
        )


def _the_instance(listed: list[Card]) -> tuple[list[Card], list[list[str]]]:
    """The cards that describe the one meshed instance, and the lines that place it."""
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    assembly: list[Card] = []
    top: list[Card] = []
    scopes = [("", top)]
    for card in listed:
        if card.keyword == "part":
            scopes.append(("part", parts.setdefault(card.options["name"].lower(), [])))
        elif card.keyword == "assembly":
            scopes.append(("assembly", assembly))
        elif card.keyword == "instance":
            instances.append((card, list(parts.get(card.options.get("part", "").lower(), []))))
            scopes.append(("instance", instances[-1][1]))
        elif len(scopes) > 1 and card.keyword == f"end {scopes[-1][0]}":
            scopes.pop()
        else:
            scopes[-1][1].append(card)
    if len(scopes) > 1:
        raise MeshError(f"it is cut off before *End {scopes[-1][0].title()}")

    def has_elements(scope: list[Card]) -> bool:
        return any(card.keyword == "element" and _kind(card) for card in scope)

    instances = instances or [(Card("instance", {"name": n}, ""), x) for n, x in parts.items()]
    meshed = [(card, scope) for card, scope in instances if has_elements(scope)]
    if not meshed:
        return assembly + top, []
    if len(meshed) > 1 or has_elements(assembly + top):
        raise MeshError(
            "it has several parts or instances, whose meshes are not joined. Merge them into one "
            "part: in Abaqus/CAE, Instance > Merge/Cut"
        )
    instance, scope = meshed[0]
    name = instance.options["name"]
    return [*scope, *_about(name, assembly + top)], instance.lines()


def _about(instance: str, outer: list[Card]) -> Iterator[Card]:
    """The sets and surfaces outside an instance, reduced to what they take from it."""
    for card in outer:
        if card.keyword not in ("nset", "elset", "surface"):
            continue
        if card.options.get("instance", instance).lower() != instance.lower():
            continue
        data = card.data
        if "instance" not in card.options:
            # Bare numbers are the assembly's own reference points.
            data = re.sub(r"(?m)(^|,)[ \t]*\d+[ \t]*(?=,|$)", r"\1", data)
        data = re.sub(rf'(?i)(?<![\w-])"?{re.escape(instance)}"?\.', "", data)
        yield Card(card.keyword, card.options, data)


class _Model:
    """The cards read so far."""

    def __init__(self) -> None:
        self.nodes: list[Array] = []
        self.elements: dict[Kind, list[Indices]] = defaultdict(list)
        self.surplus: list[Indices] = []
        self.node_sets, self.element_sets = Sets(), Sets()
        self.surfaces: list[Card] = []

    def add(self, card: Card) -> None:
        keyword, options = card.keyword, card.options
        if keyword in _GENERATORS or (keyword == "system" and card.lines()):
            raise MeshError(f"its keyword *{keyword.upper()} is not supported. {_FLATTEN}")
        if keyword == "node":
            if options.get("system", "R").upper() != "R":
                raise MeshError(f"its nodes are not in Cartesian coordinates. {_FLATTEN}")
            self.nodes.append(_node_table(card))
            self.node_sets.defined.append(whole(self.nodes[-1][:, 0]))
            if "nset" in options:
                self.node_sets.add(options["nset"], [self.node_sets.defined[-1]])
        elif keyword == "element":
            self._add_elements(card)
        elif keyword == "nset" and "elset" in options:
            chosen = self.element_sets.resolve([options["elset"]])
            for table in (table for tables in self.elements.values() for table in tables):
                nodes = table[np.isin(table[:, 0], chosen), 1:].ravel()
                self.node_sets.add(options["nset"], [nodes], "internal" in options)
        elif keyword in ("nset", "elset"):
            sets = self.node_sets if keyword == "nset" else self.element_sets
            sets.add(options[keyword], sets.listed(card), "internal" in options)
        elif keyword == "surface" and not options.keys() & {"internal", "combine", "crop"}:
            self.surfaces.append(card)

    def grid(self) -> Grid:
        if not self.nodes or not self.elements:
            raise MeshError("it has no cells: it is cut off, or lacks *Node or *Element")
        table = np.concatenate(self.nodes)
        nodes = Numbering(whole(table[:, 0]), "node")
        grid = Grid(table[:, 1:], [])
        tables = {kind: np.concatenate(parts) for kind, parts in self.elements.items()}
        elements = Numbering(np.hstack(self.element_sets.defined), "element")
        sets = self.element_sets.public()
        for name, members in sets.items():
            _existing(grid, name, elements, members)
        if self.surplus:
            grid.notices.append(
                "some elements list more nodes than their type has. The surplus is ignored"
            )
        numbered = []
        for kind, rows in tables.items():
            block = Block(kind.shape, nodes.rows(rows[:, 1:][:, _VTK_ORDER.get(kind, slice(None))]))
            own = Numbering(rows[:, 0], "element")
            for name, members in sets.items():
                if ((found := own.find(members)) >= 0).any():
                    block.groups[_tag(grid, kind.dim, name)] = found[found >= 0]
            grid.blocks.append(block)
            numbered.append((block, own))
        grid.node_sets = {
            name: _existing(grid, name, nodes, x) for name, x in self.node_sets.public().items()
        }
        for card in self.surfaces:
            name, style = card.options["name"], card.options.get("type", "element").lower()
            if style == "node":
                members = self.node_sets.resolve([x[0] for x in card.lines()])
                grid.node_sets[name] = _existing(grid, name, nodes, members)
            elif style == "element":
                self._add_surface(card, grid, numbered)
        return grid

    def _add_elements(self, card: Card) -> None:
        kind = _kind(card)
        labels: Indices
        if kind is None:
            labels = np.array([int(line[0]) for line in card.lines()], dtype=np.int64)
        else:
            table, surplus = card.records(1 + kind.nodes)
            self.elements[kind].append(table)
            self.surplus += [surplus] if surplus.any() else []
            labels = table[:, 0]
        self.element_sets.defined.append(labels)
        if "elset" in card.options:
            self.element_sets.add(card.options["elset"], [labels])

    def _add_surface(self, card: Card, grid: Grid, numbered: list[tuple[Block, Numbering]]) -> None:
        by_face: dict[str, list[str]] = defaultdict(list)
        for member, face, *_ in ([*line, ""] for line in card.lines()):
            by_face[face.upper()].append(member)
        for face, members in by_face.items():
            chosen = self.element_sets.resolve(members)
            for block, own in numbered:
                found = own.find(chosen)
                nodes, shape = block.nodes[found[found >= 0]], block.shape
                if not len(nodes):
                    continue
                if block.kind.dim == grid.dim and shape in _FACES and face not in ("SPOS", "SNEG"):
                    shape, faces = _FACES[shape]
                    if not face:
                        nodes = _free_faces(block.nodes, nodes, faces)
                    elif re.fullmatch(rf"[SE][1-{len(faces)}]", face):
                        nodes = nodes[:, list(map(int, faces[int(face[1]) - 1]))]
                    else:
                        raise MeshError(f"a {block.shape} has no face {face}")
                elif shape == "interval" and grid.dim == 1 and face in ("END1", "END2"):
                    shape, nodes = "point", nodes[:, [int(face[-1]) - 1]]
                tag = _tag(grid, Kind(shape, 0).dim, card.options["name"])
                grid.blocks.append(Block(shape, nodes, {tag: np.arange(len(nodes))}))


def _existing(grid: Grid, name: str, numbering: Numbering, members: Indices) -> Indices:
    """The rows of a set's members. Like Abaqus, it leaves out those that are not defined."""
    rows = numbering.find(members)
    if (rows < 0).any():
        grid.notices.append(
            f"the set {name!r} lists {members[rows < 0][0]}, which is not defined and is left out"
        )
    return rows[rows >= 0]


def _free_faces(cells: Indices, chosen: Indices, faces: list[str]) -> Indices:
    """The faces of the chosen cells that no other cell has."""
    corners = np.array([list(map(int, face)) for face in faces])
    listed = np.vstack([cells, chosen])[:, corners].reshape(-1, corners.shape[1])
    _, face = np.unique(np.sort(listed), axis=0, return_inverse=True)
    start = len(cells) * len(faces)
    return listed[start:][np.bincount(face[:start])[face[start:]] == 1]


def _tag(grid: Grid, dim: int, name: str) -> int:
    """The tag of a named set. Sets have no numbers, so they are counted in each dimension."""
    return grid.names.setdefault((dim, name), [1 + sum(d == dim for d, _ in grid.names)])[0]


def _kind(card: Card) -> Kind | None:
    """The type of the card's elements, or None for springs, masses and the like."""
    name = card.options.get("type", "").upper()
    if re.fullmatch(_WITHOUT_VOLUME, name):
        return None
    for pattern, kind in _OTHER_KINDS.items():
        if re.fullmatch(pattern, name):
            return kind
    for dim, pattern in _FAMILIES.items():
        match = re.fullmatch(pattern, name)
        if match and (count := int(match[match.lastindex or 1])) in _SHAPES[dim]:
            return Kind(_SHAPES[dim][count], count)
    raise MeshError(
        f"its elements of type {name!r} are not supported. Use continuum or heat transfer "
        "elements, such as CPS3, DC2D4 or C3D10"
    )


def _node_table(card: Card) -> Array:
    """Each node's number and three coordinates. One that is left out is zero."""
    lines = card.lines()
    if lines and len(lines[-1]) < min(map(len, lines[:-1]), default=0) and card.data[-1] != "\n":
        raise MeshError("it is cut off in its list of nodes")
    entries = (entry or "0" for line in lines for entry in [*line, "", "", ""][:4])
    values = numbers(" ".join(entries))
    if len(values) != 4 * len(lines):
        raise MeshError("it is damaged: the entries of a node are not separated by commas")
    return values.reshape(-1, 4)


def _placed(points: Array, lines: list[list[str]]) -> Array:
    """Translate the points, then rotate them by degrees about the axis through two points."""
    for line in lines:
        values = np.array([float(entry or 0) for entry in line])
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        else:
            origin, axis = values[:3], values[3:6] - values[:3]
            turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
    return points
