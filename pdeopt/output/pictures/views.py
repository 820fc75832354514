"""The directions from which a domain is seen, and the pixels of each view."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pdeopt.parallel import Array

AXIS_NAMES = "xyz"

# Along the longer side of a view. Slender ones get more, and are given more room in the figure.
_PIXELS, _PIXELS_IF_WIDE, _PIXELS_IF_TALL, _SLENDER = 512, 1200, 800, 2.5
# A domain more slender than this would vanish under its own outline, so it is stretched.
_MOST_SLENDER, _PIXELS_IF_STRETCHED = 200, 100
_AZIMUTH, _ELEVATION = np.radians(-58), np.radians(26)


@dataclass(frozen=True)
class View:
    """An orthographic projection of a box.

    Attributes:
        directions: Its rows point to the right, upwards and at the viewer.
        box: The lowest and the highest corner of the domain.
        labels: Of the two axes, or None for an oblique view.
        caption: Where the view is from, in words.
    """

    directions: Array
    box: Array
    labels: tuple[str, str] | None
    caption: str = ""

    def project(self, points: Array) -> Array:
        """The points' coordinates to the right, upwards and at the viewer."""
        return (points.reshape(-1, 3) @ self.directions.T).reshape(points.shape)

    @property
    def corners(self) -> Array:
        """The box's projected corners, with shape (2, 2, 2, 3): low or high in x, y and z."""
        return self.project(np.array(list(product(*self.box.T)))).reshape(2, 2, 2, 3)

    @property
    def window(self) -> Array:
        """The lower left and the upper right corner of what is seen."""
        corners = self.corners.reshape(-1, 3)[:, :2]
        low, high = corners.min(axis=0), corners.max(axis=0)
        padding = np.where(high > low, 0.0, 0.05 * (high - low).max())
        return np.array([low - padding, high + padding])

    @property
    def is_stretched(self) -> bool:
        """Whether the two axes have different scales."""
        extent = self.window[1] - self.window[0]
        return bool(extent.max() > _MOST_SLENDER * extent.min())

    @property
    def pixels(self) -> tuple[int, int]:
        """The number of columns and rows."""
        width, height = extent = self.window[1] - self.window[0]
        longest = _PIXELS
        if extent.max() > _SLENDER * extent.min():
            longest = _PIXELS_IF_WIDE if width > height else _PIXELS_IF_TALL
        fewest = _PIXELS_IF_STRETCHED if self.is_stretched else 1
        columns, rows = np.maximum(np.rint(longest * extent / extent.max()), fewest)
        return int(columns), int(rows)

    def in_pixels(self, points: Array) -> Array:
        """Like `project`, but with the centres of pixels at whole numbers."""
        low, high = self.window
        projected = self.project(points)
        for axis, count in enumerate(self.pixels):
            scale = count / (high[axis] - low[axis])
            projected[..., axis] = (projected[..., axis] - low[axis]) * scale - 0.5
        return projected


def along_axis(box: Array, axis: int = 2, caption: str = "") -> View:
    """The view that shows the other two axes."""
    right, up = (other for other in range(3) if other != axis)
    return View(np.eye(3)[[right, up, axis]], box, (AXIS_NAMES[right], AXIS_NAMES[up]), caption)


def oblique(box: Array, *, from_behind: bool = False) -> View:
    """The view from above and in front, or from the opposite direction."""
    level = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), 0.0])
    at_viewer = np.cos(_ELEVATION) * level + [0.0, 0.0, np.sin(_ELEVATION)]
    right = np.cross([0.0, 0.0, 1.0], level)
    sign = -1 if from_behind else 1
    directions = np.array([sign * right, np.cross(at_viewer, right), sign * at_viewer])
    return View(directions, box, None, "from behind and below" if from_behind else "")


def plane_in_words(box: Array, axis: int, level: float) -> str:
    """The plane as text such as "z = 0.5", to a ten-thousandth of the box."""
    decimals = 4 - int(np.floor(np.log10((box[1] - box[0]).max())))
    return f"{AXIS_NAMES[axis]} = {round(level, decimals) + 0.0:.10g}".replace("-", "−")
