"""A picture of a result's fields. It needs no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from pdeopt.output.field import Field
from pdeopt.output.sampling import Cloud, Image, Sampler

_COLUMNS, _PANEL_INCHES = 2, 4.2
_INACTIVE, _ACTIVE = "#e4e4e4", "#b2182b"


def draw(fields: Sequence[Field]) -> Figure | None:
    """One panel for each field. Collective; the figure is returned on rank 0."""
    parts = [part for field in fields for part in field.parts()]
    mesh = parts[0].function.function_space.mesh
    sampler = Sampler(mesh)
    samples = [sampler.sample(part) for part in parts]
    if mesh.comm.rank != 0:
        return None

    width, height = (sampler.high - sampler.low)[:2]
    aspect = np.clip(height / width, 0.3, 1.5) if mesh.geometry.dim > 1 else 0.6
    rows = -(-len(parts) // _COLUMNS)
    size = (_COLUMNS * (_PANEL_INCHES + 1.6), rows * (_PANEL_INCHES * aspect + 0.9))
    figure = Figure(figsize=size, dpi=130, layout="compressed")
    for position, (part, sample) in enumerate(zip(parts, samples, strict=True), 1):
        is_spatial = isinstance(sample, Cloud) and mesh.geometry.dim == 3
        axes = figure.add_subplot(rows, _COLUMNS, position, projection="3d" if is_spatial else None)
        title = part.title + (", magnitude" if part.function.ufl_shape else "")
        if isinstance(sample, Image) and sample.height is not None:
            title += f", at z = {sample.height:.3g}"
        axes.set_title(title, parse_math=False)
        if mesh.geometry.dim == 1:
            _curve(axes, sample)
        else:
            _map(axes, sample, part, sampler)
    return figure


def _curve(axes: Any, sample: Image | Cloud) -> None:
    if isinstance(sample, Image):
        axes.plot(sample.axes[0], sample.values)
    else:
        axes.plot(sample.points[:, 0], sample.values, "o")
    axes.set_xlabel("$x$")
    axes.grid(alpha=0.3)


def _map(axes: Any, sample: Image | Cloud, field: Field, sampler: Sampler) -> None:
    style = _style(sample.values, is_indicator=field.is_indicator)
    (left, bottom, _), (right, top, _) = sampler.low, sampler.high
    if isinstance(sample, Image):
        artist = axes.imshow(
            sample.values,
            origin="lower",
            extent=(left, right, bottom, top),
            interpolation="nearest",
            **style,
        )
    elif axes.name == "3d":
        artist = axes.scatter(*sample.points.T, c=sample.values, s=12, depthshade=False, **style)
        axes.set(
            zlabel="$z$",
            zlim=(sampler.low[2], sampler.high[2]),
            xlim=(left, right),
            ylim=(bottom, top),
        )
    else:
        artist = axes.scatter(*sample.points.T[:2], c=sample.values, s=30, marker="s", **style)
        axes.update_datalim([(left, bottom), (right, top)])
    axes.set(xlabel="$x$", ylabel="$y$", aspect="equal")
    bar = axes.figure.colorbar(artist, ax=axes, shrink=0.9, pad=0.15 if axes.name == "3d" else 0.03)
    if field.is_indicator:
        bar.set_ticks([0.25, 0.75], labels=["inactive", "active"])


def _style(values: np.ndarray, *, is_indicator: bool) -> dict[str, Any]:
    if is_indicator:
        return {"cmap": colors.ListedColormap([_INACTIVE, _ACTIVE]), "vmin": 0, "vmax": 1}
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if min(-low, high) > 0.05 * max(-low, high):
        return {"cmap": "RdBu_r", "norm": colors.CenteredNorm()}
    return {"cmap": "viridis"}
