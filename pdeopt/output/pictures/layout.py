"""Panels placed by their sizes in inches.

Matplotlib's layout engines draw a figure several times, and waste room around axes of fixed aspect.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

DPI, TITLE_POINTS, LABEL_POINTS = 160, 10, 9

# Ticks have at most seven characters, for which these margins leave room.
_LEFT, _RIGHT, _BELOW, _ABOVE, _TITLE_LINE = 0.85, 1.15, 0.55, 0.17, 0.18
_BAR_GAP, _BAR_WIDTH, _SHORTEST_BAR = 0.14, 0.13, 0.8
_NARROWEST_TITLE, _WIDE, _NARROW = 1.8, 5.0, 2.1


@dataclass(frozen=True)
class Panel:
    """A title, and the size of the axes under it."""

    title: str
    width: float
    height: float


@dataclass(frozen=True)
class Slot:
    """A panel's place in a figure, in inches from the lower left corner."""

    figure: Figure
    panel: Panel
    left: float
    middle: float

    def add_axes(self) -> Axes:
        """The panel's axes, with its title."""
        axes = self._add(self.left, self.panel.width, self.panel.height)
        # A given y spares matplotlib from measuring the ticks, and clears a taller colour bar.
        top = 0.5 + 0.5 * _height(self.panel) / self.panel.height
        axes.set_title(
            self.panel.title, y=top, pad=7, fontsize=TITLE_POINTS, parse_math=False, usetex=False
        )
        return axes

    def add_bar_axes(self) -> Axes:
        """The axes for a colour bar, to the right of the panel."""
        return self._add(self.left + self.panel.width + _BAR_GAP, _BAR_WIDTH, _height(self.panel))

    def _add(self, left: float, width: float, height: float) -> Axes:
        across, up = self.figure.get_size_inches()
        box = (left / across, (self.middle - height / 2) / up, width / across, height / up)
        axes = self.figure.add_axes(box)
        axes.tick_params(labelsize=LABEL_POINTS)
        return axes


def arrange(panels: Sequence[Panel], columns: int | None = None) -> list[Slot]:
    """The panels in rows of a new figure. A last row that is not full is centred."""
    width = max(_NARROWEST_TITLE, *(panel.width for panel in panels))
    panels = [Panel(_wrapped(p.title, width + 0.2), p.width, p.height) for p in panels]
    columns = columns or _columns(len(panels), width)
    rows = [panels[start : start + columns] for start in range(0, len(panels), columns)]
    heights = [max(map(_height, row)) for row in rows]
    heads = [_ABOVE + _TITLE_LINE * max(p.title.count("\n") + 1 for p in row) for row in rows]
    pitch, top = _LEFT + width + _RIGHT, sum(heights) + sum(heads) + _BELOW * len(rows)
    figure = Figure(figsize=(columns * pitch, top), dpi=DPI)
    figure.set_layout_engine("none")
    slots = []
    for row, head, height in zip(rows, heads, heights, strict=True):
        for column, panel in enumerate(row):
            left = (column + (columns - len(row)) / 2) * pitch + _LEFT + (width - panel.width) / 2
            slots.append(Slot(figure, panel, left, top - head - height / 2))
        top -= head + height + _BELOW
    return slots


def _columns(panels: int, width: float) -> int:
    if width > _WIDE:
        return 1
    # An even number keeps a constraint's active set beside its multiplier.
    return panels if panels <= 3 else 4 if width < _NARROW or panels > 10 else 2


def _height(panel: Panel) -> float:
    return max(panel.height, _SHORTEST_BAR)


def _wrapped(title: str, inches: float) -> str:
    font = FontProperties(size=TITLE_POINTS)

    def fits(line: str) -> bool:
        return text_to_path.get_text_width_height_descent(line, font, False)[0] <= 72 * inches

    lines = []
    for paragraph in title.splitlines():
        parts, length = [paragraph], len(paragraph)
        while length > 1 and not all(map(fits, parts)):
            length = length * 9 // 10
            parts = textwrap.wrap(paragraph, length)
        lines += parts
    return "\n".join(lines)
