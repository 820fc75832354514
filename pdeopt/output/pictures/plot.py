"""A picture of a result's fields. It needs no display."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from pdeopt.output.field import Field
from pdeopt.output.pictures import charts, maps
from pdeopt.output.pictures.layout import Panel, Slot, arrange
from pdeopt.output.pictures.samples import Curve, Image, Numbers, Sample, Strokes, Wireframe
from pdeopt.output.pictures.sampling import Sampler


def draw(fields: Sequence[Field], *, show_mesh: bool = False) -> Figure | None:
    """A panel for each field, and with `show_mesh` a last one for the mesh.

    Collective; the figure is returned on rank 0.
    """
    mesh = fields[0].function.function_space.mesh
    sampler = Sampler(mesh)
    samples = [sample for field in fields for sample in sampler.sample(field)]
    if show_mesh:
        samples += sampler.sample_mesh()
    if mesh.comm.rank != 0:
        return None
    slots = arrange([panel_of(sample) for sample in samples])
    for slot, sample in zip(slots, samples, strict=True):
        draw_panel(slot, sample)
    return slots[0].figure


def panel_of(sample: Sample) -> Panel:
    """The title and the size of the sample's panel."""
    if isinstance(sample, Numbers | Curve):
        return Panel(sample.field.title, charts.WIDTH, charts.HEIGHT)
    title = sample.title if isinstance(sample, Wireframe) else _title_of_colours(sample.field)
    if sample.view is None:
        return Panel(title, charts.WIDTH, charts.HEIGHT)
    notes = [sample.view.caption, "not to scale" if sample.view.is_stretched else ""]
    if any(notes):
        title += "\n" + ", ".join(filter(None, notes))
    return Panel(title, *maps.size_of(sample, sample.view))


def _title_of_colours(field: Field) -> str:
    if field.function.function_space.dofmap.index_map_bs == 1:
        return field.title
    return field.title + ("\nin any component" if field.is_indicator else ", magnitude")


def draw_panel(slot: Slot, sample: Sample) -> None:
    """Draw the sample into its slot, in the way that suits its kind."""
    match sample:
        case Numbers():
            charts.draw_numbers(slot, sample)
        case Curve():
            charts.draw_curve(slot, sample)
        case Image():
            maps.draw_image(slot, sample)
        case Strokes():
            maps.draw_strokes(slot, sample)
        case Wireframe() if sample.view is not None:
            maps.draw_wireframe(slot, sample, sample.view)
        case Wireframe():
            charts.draw_cell_lengths(slot, sample)
