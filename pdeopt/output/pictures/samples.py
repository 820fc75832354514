"""What a panel shows. These are small, and whole on rank 0 only."""

from dataclasses import dataclass

import numpy as np

from pdeopt.output.field import Field
from pdeopt.output.pictures.views import View
from pdeopt.parallel import Array, Mask


@dataclass(frozen=True)
class Numbers:
    """The values of a real element."""

    field: Field
    values: Array


@dataclass(frozen=True)
class Curve:
    """A field on an interval, by rising x. NaN marks a gap.

    Attributes:
        values: With shape (points, components).
    """

    field: Field
    interval: Array
    x: Array
    values: Array


@dataclass(frozen=True)
class Image:
    """Values at the centres of pixels, with shape (rows, columns, components), NaN outside.

    Attributes:
        outline: The domain's boundary, as segments in space.
        limits: The least and the largest scalar value in all views of the field.
        silhouette: In an oblique view, the pixels that the domain covers.
    """

    field: Field
    view: View
    outline: Array
    values: Array
    limits: tuple[float, float]
    silhouette: Mask | None = None


@dataclass(frozen=True)
class Strokes:
    """Short segments in space, with values of shape (segments, components).

    Attributes:
        limits: The ends of the colour scale.
    """

    field: Field
    view: View
    outline: Array
    segments: Array
    values: Array
    limits: tuple[float, float]


@dataclass(frozen=True)
class Wireframe:
    """A mesh's edges, as segments in space. In 1D they are its cells."""

    title: str
    view: View | None
    segments: Array


type Sample = Numbers | Curve | Image | Strokes | Wireframe


def finite_range(values: Array) -> tuple[float, float]:
    """The least and the largest finite value, or zeros if there is none."""
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
