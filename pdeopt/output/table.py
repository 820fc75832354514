"""A table for the terminal, a notebook, a spreadsheet or a paper. In each, text stays text."""

import csv
import html
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # They would extend a line's \\.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


@dataclass(frozen=True)
class Column:
    """A key of the rows, its heading for people, and the format of its numbers."""

    key: str
    heading: str
    format: str = ""


@dataclass(frozen=True)
class Table:
    """Rows of values by key. A missing value or a NaN is left blank."""

    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]

    def as_text(self) -> str:
        """The table as text in aligned columns."""
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)

    def as_html(self) -> str:
        """The table as HTML, for a notebook."""
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line)
            for line, tag in zip(self._lines(), ["th", *["td"] * len(self.rows)], strict=True)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def as_latex(self) -> str:
        """The table as a LaTeX tabular that needs no package."""
        escapes = str.maketrans(_LATEX)
        head, *body = (
            " & ".join(cell.translate(escapes) for cell in line) + r" \\" for line in self._lines()
        )
        begin = rf"\begin{{tabular}}{{{'r' * len(self.columns)}}}"
        return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"])

    def as_csv(self) -> str:
        """The table as CSV, with the keys as headings and the numbers in full."""
        keys, file = [column.key for column in self.columns], io.StringIO()
        lines: list[list[Any]] = [keys, *([row.get(key) for key in keys] for row in self.rows)]
        csv.writer(file).writerows([map(_for_spreadsheet, line) for line in lines])
        return file.getvalue()

    def _lines(self) -> list[list[str]]:
        body = ([_cell(row.get(c.key), c.format) for c in self.columns] for row in self.rows)
        return [[column.heading for column in self.columns], *body]


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _cell(value: Any, style: str) -> str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return "" if _is_blank(value) else format(value, style) if is_number else str(value)


def _for_spreadsheet(value: Any) -> Any:
    """Escape text that starts like a formula, which a spreadsheet would run."""
    if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")):
        return f"'{value}"
    return None if _is_blank(value) else value
