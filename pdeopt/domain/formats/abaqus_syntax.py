"""The syntax of Abaqus input files: keywords with options, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdeopt.domain.formats.parsing import decoded, numbers, whole, without_mark
from pdeopt.errors import MeshError
from pdeopt.parallel import Indices

_KEYWORD_LINE = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)", re.M)
_DEEPEST_INCLUDE = 10
_LINE_LENGTH = 16


@dataclass(frozen=True)
class Card:
    """A keyword and its options, both in lower case, and its data."""

    keyword: str
    options: dict[str, str]
    data: str

    def records(self, width: int) -> tuple[Indices, Indices]:
        """Rows of integers, each of which starts a line, and what is left over on their lines."""
        lines = [line for line in self.data.split("\n") if line.strip(", \t")]
        values = whole(numbers(self.data.replace(",", " ")))
        counts = [len(line.replace(",", " ").split()) for line in lines]
        starts, position, filled, goes_on = [], 0, 0, False
        for line, count in zip(lines, counts, strict=True):
            # A line that holds too much is no continuation, unless the one before says so.
            if filled and filled + count > width and not goes_on:
                break
            if not filled:
                starts.append(position)
            position, filled = position + count, (filled + count) * (filled + count < width)
            goes_on = line.rstrip().endswith(",") or count == _LINE_LENGTH
        if filled:
            raise MeshError(
                f"it is cut off or damaged: the {self.options.get('type')} element "
                f"{values[starts[-1]]} does not have {width - 1} nodes"
            )
        rows = np.array(starts, dtype=np.int64)[:, None] + np.arange(width)
        return values[rows], np.delete(values, rows.ravel())

    def lines(self) -> list[list[str]]:
        """The entries of each line of data that has any."""
        return [entries for line in self.data.split("\n") if any(entries := _entries(line))]


def cards(content: bytes, folder: Path) -> Iterator[Card]:
    """The cards of a file and of those that it includes."""
    _, *parts = _KEYWORD_LINE.split(_expanded(content, folder, _DEEPEST_INCLUDE))
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, options = _keyword(line)
        if "input" in options and keyword in ("node", "element", "nset", "elset"):
            data = _included(options["input"], folder, _DEEPEST_INCLUDE)
        yield Card(keyword, options, data)


def _expanded(content: bytes, folder: Path, depth: int) -> str:
    text = decoded(content).replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(
        r"(?im)^[ \t]*\*(include\b.*)",
        lambda line: _included(_keyword(line[1])[1]["input"], folder, depth - 1),
        re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text),
    )


def _included(name: str, folder: Path, depth: int) -> str:
    path = folder / name.replace("\\", "/")
    if not path.is_file():
        raise MeshError(f"it includes {name}, which is missing")
    if depth < 0:
        raise MeshError(f"it includes {name} in a circle")
    return _expanded(without_mark(path.read_bytes()), folder, depth)


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = _entries(line) or [""]
    pairs = (option.partition("=") for option in options)
    return " ".join(keyword.lower().split()), {
        key.strip().lower(): value.strip() for key, _, value in pairs
    }


def _entries(line: str) -> list[str]:
    """What stands between the commas, without quotes and without empty entries at the end."""
    line = line.rstrip(", \t")
    entries = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [entry.replace('"', "").strip() for entry in entries]
