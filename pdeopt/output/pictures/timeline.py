"""A picture of a result in time: snapshots of its fields, and curves over all steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from pdeopt.discretization.spaces.numbering import owned_size
from pdeopt.discretization.transient.trajectory import Trajectory, at_step
from pdeopt.output.field import Field
from pdeopt.output.pictures import charts, scales
from pdeopt.output.pictures.layout import LABEL_POINTS, Panel, Slot, arrange
from pdeopt.output.pictures.plot import draw_panel, panel_of
from pdeopt.output.pictures.samples import Image, Sample, Strokes
from pdeopt.output.pictures.sampling import Sampler
from pdeopt.parallel import Array

_SNAPSHOTS = 3


@dataclass(frozen=True)
class _Curves:
    """Lines by their labels, with a value for each step."""

    title: str
    field: Field
    lines: dict[str, Array]


def draw_timeline(fields: Sequence[Field], times: Sequence[float]) -> Figure | None:
    """A row of snapshots for each field, then the steady fields and the curves.

    Collective; the figure is returned on rank 0.
    """
    mesh = fields[0].function.function_space.mesh
    sampler, samples, steady, curves = Sampler(mesh), list[Sample](), list[Sample](), []
    for field in fields:
        if not isinstance(field.function, Trajectory):
            steady += sampler.sample(field)
            continue
        if field.function.numbers is None and not field.name.startswith("multiplier"):
            samples += _snapshots(sampler, field, times)
        if not (field.function.ufl_element().is_mixed or field.name.startswith("multiplier")):
            curves.append(_curves(field, field.function))
    if mesh.comm.rank != 0:
        return None
    samples += steady
    panels = [
        *map(panel_of, samples),
        *(Panel(c.title, charts.WIDTH, charts.HEIGHT) for c in curves),
    ]
    slots = arrange(panels, _SNAPSHOTS)
    for slot, sample in zip(slots, samples, strict=False):
        draw_panel(slot, sample)
    for slot, own in zip(slots[len(samples) :], curves, strict=True):
        _draw_curves(slot, own, times)
    return slots[0].figure


def _snapshots(sampler: Sampler, field: Field, times: Sequence[float]) -> list[Sample]:
    """A row of snapshots for each of the field's panels, all in the same colours."""
    steps = np.ceil(len(times) * np.array([0.15, 0.5, 1.0])).astype(int) - 1
    columns = [
        sampler.sample(
            replace(
                field,
                function=at_step(field.function, k),
                title=f"{field.title}, t = {times[k]:.4g}",
            )
        )
        for k in steps
    ]
    samples: list[Sample] = []
    for row in zip(*columns, strict=False):
        limits = [
            end for sample in row if isinstance(sample, Image | Strokes) for end in sample.limits
        ]
        samples += [
            replace(s, limits=(min(limits), max(limits))) if isinstance(s, Image | Strokes) else s
            for s in row
        ]
    return samples


def _curves(field: Field, trajectory: Trajectory) -> _Curves:
    if (numbers := trajectory.numbers) is not None:
        return _Curves(field.title, field, {str(k): line for k, line in enumerate(numbers.T)})
    space = trajectory.function_space
    comm, size, width = space.mesh.comm, owned_size(space), space.dofmap.index_map_bs
    support = np.ones(size, bool) if field.support is None else field.support
    nodes = support.reshape(-1, width).any(axis=1)
    rows = []
    for step in trajectory.values:
        vectors = step[:size].reshape(-1, width)[nodes]
        values = vectors[:, 0] if width == 1 else np.linalg.norm(vectors, axis=1)
        extremes = values.max(initial=-np.inf), values.min(initial=np.inf)
        rows.append((*extremes, np.count_nonzero(values), len(values)))
    highs, lows, active, counts = np.array(comm.allgather(rows)).T
    if field.is_indicator:
        share = 100 * active.sum(axis=1) / counts.sum(axis=1)
        return _Curves(f"{field.title}, in % of its points", field, {"": share})
    lines = {"largest": highs.max(axis=1), "least": lows.min(axis=1)}
    return _Curves(field.title + ", magnitude" * (width > 1), field, lines)


def _draw_curves(slot: Slot, curves: _Curves, times: Sequence[float]) -> None:
    axes, few = slot.add_axes(), len(curves.lines) <= 2
    for k, (label, values) in enumerate(curves.lines.items()):
        colour = (scales.RED, scales.BLUE)[k] if few else f"C{k}"
        axes.plot(times, values, "o" if len(times) == 1 else "-", color=colour, label=label)
    if len(curves.lines) > 1:
        axes.legend(fontsize=LABEL_POINTS)
    axes.set_xlim(0.0, times[-1])
    scales.label_axis(axes.xaxis, "t", charts.WIDTH)
    values = np.concatenate(list(curves.lines.values()))
    # A share needs a scale even if it stays zero. For a few numbers the curve is yes or no.
    is_share = curves.field.is_indicator and "" in curves.lines
    shown = np.append(values, (0.0, 1.0)) if is_share else values
    charts.value_axis(
        axes, replace(curves.field, is_indicator=False) if is_share else curves.field, shown
    )
